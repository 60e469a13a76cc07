"""Orbit determination: measurements, the batch fit, and the filter."""
