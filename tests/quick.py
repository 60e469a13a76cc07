"""Settings for a child process that compiles much and computes little."""

import os

import geqoe_jax as gq


def environment():
    """The reduced notebooks, and a compiler that hurries. An unknown XLA flag would be fatal."""
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    if "xla_cpu_use_fusion_emitters" in gq.compiler_options():
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return {"GEQOE_QUICK": "1", "XLA_FLAGS": " ".join(flags).strip()}
