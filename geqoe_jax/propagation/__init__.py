"""Integration of one orbit, a cloud or a catalogue."""
