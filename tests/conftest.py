"""Strict settings for every test, and the optional folder of outside data."""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# Most of the time goes into compiling. Workers and child processes share one cache, and a test's
# own `jit` gets the quicker emitter that the library's top-level calls use.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="geqoe-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
if "XLA_FLAGS" not in os.environ:  # A flag that XLA has dropped is fatal, so a child tries it.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    if subprocess.run(trial, capture_output=True).returncode:
        os.environ["XLA_FLAGS"] = ""
os.environ.setdefault("GEQOE_NO_CACHE", "1")
os.environ.setdefault("MPLBACKEND", "agg")

jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=50,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

pytest_plugins = ["leo"]

SHARED = Path(__file__).resolve().parents[2] / "shared"


LONGEST = "test_gradients.py", "test_forecasts.py", "test_docs.py", "test_realism.py"
LONGEST += ("test_approaches.py",)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The longest files go first, so that the workers end together."""
    items.sort(key=lambda item: item.path.name not in LONGEST)
    for item in items:  # The method that compiles longest has these in `make test-all`.
        longest = item.path.name == "test_realism.py" or "has_derivatives" in item.name
        if longest and "second-order" in item.name:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside results and real files, beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("no folder of outside data beside the checkout")
    return SHARED


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Each program maps memory, and a process may hold only so many maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
