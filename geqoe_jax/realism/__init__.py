"""The test of a forecast against a Monte Carlo cloud, and how long a forecast lasts."""
