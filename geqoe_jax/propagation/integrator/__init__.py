"""Stepping a solver through the output times, for any system of orbits."""
