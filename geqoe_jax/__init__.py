"""Orbit uncertainty propagation in generalized equinoctial orbital elements.

Importing the package turns JAX's 64-bit mode on. Each name is loaded when it is first used, so
that the command can answer `--help` without loading JAX.
"""

import importlib
import os
import sys

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_NAMES = {
    "errors": "GeqoeError StateError CovarianceError SpanError FileError GeqoeWarning Reason",
    "earth.epoch": "Epoch",
    "earth.frames": "change_frame",
    "earth.local": "covariance_from_local covariance_to_local",
    "forces.field": "GravityField bundled_field",
    "forces.harmonics": "SphericalHarmonics",
    "forces.model": "Model",
    "forces.third_body": "ThirdBody",
    "forces.thrust": "TangentialThrust",
    "elements.convert": "convert from_keplerian to_cartesian to_geqoe",
    "motion.analytic.jacobian": "analytic_jacobian",
    "motion.check": "check_jacobian",
    "motion.equations": "rates",
    "motion.report": "JacobianReport WrongEntry",
    "propagation.cloud": "propagate_cloud",
    "propagation.method": "RK4",
    "propagation.orbit": "propagate",
    "propagation.results": "Cloud Orbit",
    "io.icgem": "read_icgem",
    "io.orbit_file": "OrbitFile read_orbit",
    "io.records": "InitialOrbit PlannedManoeuvre Spacecraft",
    "io.write": "write_oem write_opm",
    "forces.atmospheres": "ExponentialAtmosphere HarrisPriester",
    "forces.drag": "Drag",
    "forces.radiation": "RadiationPressure",
    "forces.relativity": "Relativity",
    "forces.tide": "SolidTide",
    "forces.manoeuvres": "Burn Impulse",
    "propagation.nominal": "with_nominal_thrust",
    "uncertainty.catalogue": "propagate_catalogue",
    "uncertainty.forecast": "Forecast",
    "uncertainty.gaussian": "Gaussian",
    "uncertainty.grid": "anomaly_grid",
    "uncertainty.propagate": "propagate_uncertainty",
    "uncertainty.horizon": "estimate_horizon",
    "uncertainty.realism": "realism realism_statistic",
    "uncertainty.report": "RealismReport",
    "scenarios": "earth_model file_case paper_case",
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names.split()}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
