# The public names. `__init__.py` reads this list, and loads each when it is first used.

from . import plot
from .earth.epoch import Epoch
from .earth.frames import change_frame
from .earth.local import covariance_from_local, covariance_to_local
from .elements.convert import convert, from_keplerian, to_cartesian, to_geqoe
from .errors import (
    CovarianceError,
    FileError,
    GeqoeError,
    GeqoeWarning,
    Reason,
    SpanError,
    StateError,
)
from .forces.atmospheres import ExponentialAtmosphere, HarrisPriester
from .forces.drag import Drag
from .forces.field import GravityField, bundled_field
from .forces.harmonics import SphericalHarmonics
from .forces.manoeuvres import Burn, Impulse
from .forces.model import Model
from .forces.radiation import RadiationPressure
from .forces.relativity import Relativity
from .forces.third_body import ThirdBody
from .forces.thrust import TangentialThrust
from .forces.tide import SolidTide
from .io.icgem import read_icgem
from .io.orbit_file import OrbitFile, read_orbit
from .io.records import InitialOrbit, PlannedManoeuvre, Spacecraft
from .io.write import write_oem, write_opm
from .motion.analytic.jacobian import analytic_jacobian
from .motion.check import check_jacobian
from .motion.equations import rates
from .motion.report import JacobianReport, WrongEntry
from .numerics.compiled import compiler_options
from .propagation.cloud import propagate_cloud
from .propagation.method import RK4
from .propagation.nominal import with_nominal_thrust
from .propagation.orbit import propagate
from .propagation.results import Cloud, Orbit
from .scenarios import earth_model, file_case, paper_case
from .uncertainty.catalogue import propagate_catalogue
from .uncertainty.forecast import Forecast
from .uncertainty.gaussian import Gaussian
from .uncertainty.grid import anomaly_grid
from .uncertainty.horizon import estimate_horizon
from .uncertainty.propagate import propagate_uncertainty
from .uncertainty.realism import realism, realism_statistic
from .uncertainty.report import RealismReport

__version__: str
__all__ = [
    "RK4",
    "Burn",
    "Cloud",
    "CovarianceError",
    "Drag",
    "Epoch",
    "ExponentialAtmosphere",
    "FileError",
    "Forecast",
    "Gaussian",
    "GeqoeError",
    "GeqoeWarning",
    "GravityField",
    "HarrisPriester",
    "Impulse",
    "InitialOrbit",
    "JacobianReport",
    "Model",
    "Orbit",
    "OrbitFile",
    "PlannedManoeuvre",
    "RadiationPressure",
    "RealismReport",
    "Reason",
    "Relativity",
    "SolidTide",
    "Spacecraft",
    "SpanError",
    "SphericalHarmonics",
    "StateError",
    "TangentialThrust",
    "ThirdBody",
    "WrongEntry",
    "analytic_jacobian",
    "anomaly_grid",
    "bundled_field",
    "change_frame",
    "check_jacobian",
    "compiler_options",
    "convert",
    "covariance_from_local",
    "covariance_to_local",
    "earth_model",
    "estimate_horizon",
    "file_case",
    "from_keplerian",
    "paper_case",
    "plot",
    "propagate",
    "propagate_catalogue",
    "propagate_cloud",
    "propagate_uncertainty",
    "rates",
    "read_icgem",
    "read_orbit",
    "realism",
    "realism_statistic",
    "to_cartesian",
    "to_geqoe",
    "with_nominal_thrust",
    "write_oem",
    "write_opm",
]
