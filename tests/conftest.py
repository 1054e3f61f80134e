"""Settings and fixtures for all tests.

`make test` runs the tests that are not marked `slow`, and `make test-slow` runs the rest.
"""

import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_numpy_rank_promotion", "raise")
# Test arrays are tiny, so optimising their machine code would be most of the suite's time.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# These folders import libraries that `make test` does not install, so it does not collect them.
SLOW_FOLDERS = [Path(__file__).parent / name for name in ("peers", "programs")]


def pytest_ignore_collect(collection_path, config):
    if config.getoption("markexpr") == "not slow" and collection_path in SLOW_FOLDERS:
        return True
    return None  # Leaves the decision to pytest, so that --ignore still works.


def pytest_itemcollected(item):
    if any(item.path.is_relative_to(folder) for folder in SLOW_FOLDERS):
        item.add_marker("slow")


@pytest.fixture
def x64():
    if jax.default_backend() == "tpu":
        pytest.skip("TPUs have no native float64")
    with jax.enable_x64():
        yield


@pytest.fixture
def optimised():
    """For tests with enough pixels that running takes longer than compiling."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of live programs would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
