"""Close approaches, the probability of a collision, and the burn that lowers it."""
