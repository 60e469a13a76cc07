"""Settings for a child process that compiles much and computes little."""

import os


def environment():
    """The reduced notebooks, and a compiler that hurries."""
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
    return {"GEQOE_QUICK": "1", "XLA_FLAGS": flags.strip()}
