"""Planning a burn against a conjunction."""
