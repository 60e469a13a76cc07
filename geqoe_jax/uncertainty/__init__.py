"""Distributions, their propagation, and the test of their realism."""
