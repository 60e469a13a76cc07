"""Pictures. Each function draws on the matplotlib axes that it is given, and returns them."""

from geqoe_jax.plot.conjunction import avoidance, encounter
from geqoe_jax.plot.contours import cloud
from geqoe_jax.plot.fit import residuals
from geqoe_jax.plot.mahalanobis import quantiles
from geqoe_jax.plot.time_series import realism, sigmas

__all__ = ["avoidance", "cloud", "encounter", "quantiles", "realism", "residuals", "sigmas"]
