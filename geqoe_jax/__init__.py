"""Orbit uncertainty propagation in generalized equinoctial orbital elements."""

import os

os.environ["JAX_ENABLE_X64"] = "1"
