"""Our diffrax solvers."""
