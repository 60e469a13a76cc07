"""Gravity beyond the central mass: harmonics, tides, third bodies and relativity."""
