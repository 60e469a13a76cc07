"""Distributions, and their propagation."""
