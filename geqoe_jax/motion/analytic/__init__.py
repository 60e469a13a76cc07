"""∂f/∂y by hand, as the paper's Appendices A and C give it."""
