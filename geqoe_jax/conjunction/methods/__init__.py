"""The formulas: the 2D probability, the most probable collision, and the rate integral."""
