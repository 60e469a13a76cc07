"""CCSDS navigation messages, as KVN and XML."""
