"""Assembling a model of the Earth, and the cases to run in it: the paper's, and a file's."""

from geqoe_jax.scenarios.case import Case
from geqoe_jax.scenarios.earth import earth_model
from geqoe_jax.scenarios.files import file_case
from geqoe_jax.scenarios.paper import CASES, paper_case

__all__ = ["CASES", "Case", "earth_model", "file_case", "paper_case"]
