"""Settings for work that compiles much and computes little."""

import os

import jax

import geqoe_jax as gq


def environment():
    """The reduced notebooks, and a compiler that hurries."""
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
    return {"GEQOE_QUICK": "1", "XLA_FLAGS": flags.strip()}


def jit(function, **options):
    """`jax.jit` with the compiler in a hurry, for a large program that runs once or twice."""
    hurry = gq.compiler_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=hurry, **options)
