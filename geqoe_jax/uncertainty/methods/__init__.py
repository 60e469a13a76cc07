"""The ways to propagate a distribution, one a file."""
