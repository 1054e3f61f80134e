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
# What a GPU and a TPU keep of the factors of a float32 product, by default.
MANTISSA_BITS = {"tf32": 10, "bfloat16": 7}


def pytest_addoption(parser):
    parser.addoption(
        "--round-products",
        choices=list(MANTISSA_BITS),
        help="on a CPU, round the factors of default-precision products as an accelerator does",
    )


def pytest_configure(config):
    if kind := config.getoption("--round-products"):
        round_products(MANTISSA_BITS[kind])


def round_products(bits):
    """Round the float32 factors of products and convolutions, unless they ask for "highest"."""
    # JAX has no public way to read a primitive's lowering rule.
    from jax._src.interpreters.mlir import _platform_specific_lowerings
    from jax.extend.mlir.dialects import stablehlo
    from jax.interpreters import mlir

    def with_rounding(rule):
        def lower(context, *factors, precision, **options):
            if precision != (jax.lax.Precision.HIGHEST,) * 2:
                factors = [
                    stablehlo.reduce_precision(x, 8, bits) if aval.dtype == "float32" else x
                    for x, aval in zip(factors, context.avals_in, strict=True)
                ]
            return rule(context, *factors, precision=precision, **options)

        return lower

    for primitive in jax.lax.dot_general_p, jax.lax.conv_general_dilated_p:
        rule = _platform_specific_lowerings["cpu"][primitive].rule
        mlir.register_lowering(primitive, with_rounding(rule), platform="cpu")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("markexpr") == "not slow" and collection_path in SLOW_FOLDERS:
        return True
    return None  # Leaves the decision to pytest, so that --ignore still works.


def pytest_itemcollected(item):
    if any(item.path.is_relative_to(folder) for folder in SLOW_FOLDERS):
        item.add_marker("slow")


@pytest.fixture
def needs_float64():
    """For tests that enable float64 themselves, in only a part of their work."""
    if jax.default_backend() == "tpu":
        pytest.skip("TPUs have no native float64")


@pytest.fixture
def x64(needs_float64):
    with jax.enable_x64():
        yield


@pytest.fixture
def full_precision():
    """For tests that need exact products from code whose precision they cannot pass."""
    with jax.default_matmul_precision("highest"):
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
