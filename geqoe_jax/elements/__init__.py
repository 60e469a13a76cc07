"""Element sets, each a chart of the Cartesian state."""
