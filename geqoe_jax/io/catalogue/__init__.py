"""The element sets of SGP4, as TLE or OMM: of one object, or of a whole catalogue."""
