"""Drag, and the density of the air."""
