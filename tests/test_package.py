"""The shape of the package: its layers, and the names that it promises."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import geqoe_jax as gq

ROOT = Path(__file__).parents[1]
LAYERS = """
errors backend numerics earth forces elements motion solvers propagation verification uncertainty
realism conjunction io estimation scenarios plot cli
"""
PUBLIC = """
Station FitError batch_fit kalman_filter learn_noise Measurements Fit Track fit_orbit
propagate_samples FactorNoise ManoeuvreNoise MarkovNoise WhiteNoise
NRLMSISE00 SpaceWeather read_space_weather
Multistep Picard acceleration jacobian_blocks vector_field
Events find_events
Catalogue read_catalogue
device_options
Approaches find_conjunctions Avoidance plan_avoidance Conjunction Risk collision_probability
ConjunctionMessage read_cdm
Burn Cloud CovarianceError Drag Epoch ExponentialAtmosphere FileError Forecast Gaussian GeqoeError
GeqoeWarning GravityField HarrisPriester Impulse InitialOrbit JacobianReport Model Orbit OrbitFile
PlannedManoeuvre RK4 RadiationPressure RealismReport Reason Relativity SolidTide Spacecraft
SpanError SphericalHarmonics StateError TangentialThrust ThirdBody WrongEntry analytic_jacobian
anomaly_grid bundled_field change_frame check_jacobian compiler_options convert
covariance_from_local covariance_to_local earth_model estimate_horizon file_case from_keplerian
paper_case plot propagate propagate_catalogue propagate_cloud propagate_uncertainty rates read_icgem
read_orbit realism realism_statistic to_cartesian to_geqoe with_nominal_thrust write_oem write_opm
"""


def imports(source):
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{source} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_those_above_it():
    rank = {name: i for i, name in enumerate(["__version__", *LAYERS.split()])}
    for source in (ROOT / "geqoe_jax").rglob("*.py"):
        layer = source.relative_to(ROOT / "geqoe_jax").parts[0].removesuffix(".py")
        for name in imports(source):
            if name.startswith("geqoe_jax."):
                assert rank[name.split(".")[1]] <= rank[layer], f"{source} imports {name}"


def test_only_the_backend_knows_the_insides_of_jax():
    insides = (
        r"jax\.(_src|core|extend|interpreters|experimental|config\.values)|jaxlib|equinox\.internal"
    )
    insides += r"|eqx\.internal|jax\.typeof|xla_"
    package = ROOT / "geqoe_jax"
    for source in package.glob("*/**/*.py"):
        text = "\n".join([source.read_text(encoding="utf-8"), *imports(source)])
        assert "config.read" not in text
        assert source.parent.name == "backend" or not re.search(insides, text), source


def test_the_public_names_are_these_and_all_load():
    assert sorted(gq.__all__) == sorted(PUBLIC.split())
    assert all(getattr(gq, name).__doc__ for name in gq.__all__)


def test_the_function_realism_is_not_hidden_by_the_folder_of_that_name():
    code = "import geqoe_jax as gq; gq.estimate_horizon; assert callable(gq.realism)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_api_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs/build_api.py"))["page"]()
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == page, "run docs/build_api.py"
