"""The model of the forces, and its terms."""
