# The public names. `__init__.py` reads this list, and loads each when it is first used.

from . import plot
from .backend.compiled import compiler_options
from .backend.devices import device_options
from .conjunction.avoidance.plan import Avoidance, plan_avoidance
from .conjunction.conjunction import Conjunction
from .conjunction.forecasts.approaches import Approaches, find_conjunctions
from .conjunction.probability import collision_probability
from .conjunction.risk import Risk
from .earth.epoch import Epoch
from .earth.frames import change_frame
from .earth.local import covariance_from_local, covariance_to_local
from .earth.station import Station
from .elements.convert import convert, from_keplerian, to_cartesian, to_geqoe
from .errors import (
    CovarianceError,
    FileError,
    FitError,
    GeqoeError,
    GeqoeWarning,
    Reason,
    SpanError,
    StateError,
)
from .estimation.batch import batch_fit
from .estimation.filter import kalman_filter
from .estimation.learning import learn_noise
from .estimation.measurements import Measurements
from .estimation.result import Fit
from .estimation.track import Track
from .forces.atmosphere.density import ExponentialAtmosphere, HarrisPriester
from .forces.atmosphere.drag import Drag
from .forces.atmosphere.msis import NRLMSISE00
from .forces.atmosphere.weather import SpaceWeather
from .forces.gravity.field import GravityField, bundled_field
from .forces.gravity.harmonics import SphericalHarmonics
from .forces.gravity.relativity import Relativity
from .forces.gravity.third_body import ThirdBody
from .forces.gravity.tide import SolidTide
from .forces.manoeuvres import Burn, Impulse
from .forces.model import Model
from .forces.radiation import RadiationPressure
from .forces.thrust import TangentialThrust
from .io.catalogue.read import Catalogue, read_catalogue
from .io.ccsds.cdm import ConjunctionMessage, read_cdm
from .io.ccsds.write import write_oem, write_opm
from .io.icgem import read_icgem
from .io.orbit_file import OrbitFile, read_orbit
from .io.records import InitialOrbit, PlannedManoeuvre, Spacecraft
from .io.space_weather import read_space_weather
from .motion.analytic.jacobian import analytic_jacobian, jacobian_blocks
from .motion.equations import rates
from .motion.newton import acceleration
from .propagation.cloud import propagate_cloud
from .propagation.events import Events, find_events
from .propagation.nominal_thrust import with_nominal_thrust
from .propagation.orbit import propagate
from .propagation.results import Cloud, Orbit
from .propagation.vector_field import vector_field
from .realism.grid import anomaly_grid
from .realism.horizon import estimate_horizon
from .realism.monte_carlo import realism, realism_statistic
from .realism.report import RealismReport
from .scenarios import earth_model, file_case, paper_case
from .scenarios.fit import fit_orbit
from .solvers.multistep import Multistep
from .solvers.picard import Picard
from .solvers.rk4 import RK4
from .uncertainty.catalogue import propagate_catalogue
from .uncertainty.forecast import Forecast
from .uncertainty.gaussian import Gaussian
from .uncertainty.noise.cloud import propagate_samples
from .uncertainty.noise.sources import FactorNoise, ManoeuvreNoise, MarkovNoise, WhiteNoise
from .uncertainty.propagate import propagate_uncertainty
from .verification.check_jacobian import check_jacobian
from .verification.report import JacobianReport, WrongEntry

__version__: str
__all__ = [
    "NRLMSISE00",
    "RK4",
    "Approaches",
    "Avoidance",
    "Burn",
    "Catalogue",
    "Cloud",
    "Conjunction",
    "ConjunctionMessage",
    "CovarianceError",
    "Drag",
    "Epoch",
    "Events",
    "ExponentialAtmosphere",
    "FactorNoise",
    "FileError",
    "Fit",
    "FitError",
    "Forecast",
    "Gaussian",
    "GeqoeError",
    "GeqoeWarning",
    "GravityField",
    "HarrisPriester",
    "Impulse",
    "InitialOrbit",
    "JacobianReport",
    "ManoeuvreNoise",
    "MarkovNoise",
    "Measurements",
    "Model",
    "Multistep",
    "Orbit",
    "OrbitFile",
    "Picard",
    "PlannedManoeuvre",
    "RadiationPressure",
    "RealismReport",
    "Reason",
    "Relativity",
    "Risk",
    "SolidTide",
    "SpaceWeather",
    "Spacecraft",
    "SpanError",
    "SphericalHarmonics",
    "StateError",
    "Station",
    "TangentialThrust",
    "ThirdBody",
    "Track",
    "WhiteNoise",
    "WrongEntry",
    "acceleration",
    "analytic_jacobian",
    "anomaly_grid",
    "batch_fit",
    "bundled_field",
    "change_frame",
    "check_jacobian",
    "collision_probability",
    "compiler_options",
    "convert",
    "covariance_from_local",
    "covariance_to_local",
    "device_options",
    "earth_model",
    "estimate_horizon",
    "file_case",
    "find_conjunctions",
    "find_events",
    "fit_orbit",
    "from_keplerian",
    "jacobian_blocks",
    "kalman_filter",
    "learn_noise",
    "paper_case",
    "plan_avoidance",
    "plot",
    "propagate",
    "propagate_catalogue",
    "propagate_cloud",
    "propagate_samples",
    "propagate_uncertainty",
    "rates",
    "read_catalogue",
    "read_cdm",
    "read_icgem",
    "read_orbit",
    "read_space_weather",
    "realism",
    "realism_statistic",
    "to_cartesian",
    "to_geqoe",
    "vector_field",
    "with_nominal_thrust",
    "write_oem",
    "write_opm",
]
