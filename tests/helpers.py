"""Small tools that several test files use."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

ROOT = Path(__file__).parent.parent


def slow(*values):
    """One case of a parametrized test that `make test` leaves to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_close(actual, expected, tolerance):
    """Leaf by leaf, to an absolute tolerance. NaN equals nothing."""
    leaves = jax.tree.leaves(actual), jax.tree.leaves(expected)
    for ours, theirs in zip(*leaves, strict=True):
        assert np.shape(ours) == np.shape(theirs)
        assert_allclose(np.asarray(ours, float), theirs, rtol=0, atol=tolerance, equal_nan=False)


def assert_finite(tree):
    assert all(np.isfinite(np.asarray(leaf, float)).all() for leaf in jax.tree.leaves(tree))


def directional_derivative(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def temporary_bytes(function, *arguments):
    """The memory that `function` needs beside its arguments and results, as users compile it."""
    options = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
    compiled = jax.jit(function).lower(*arguments).compile(options)
    return compiled.memory_analysis().temp_size_in_bytes


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_python(*arguments, cwd=ROOT, **variables):
    """Run a fresh interpreter on the CPU, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    # Only one process can hold a TPU, and the first to use a GPU reserves most of its memory.
    platforms = {} if jax.default_backend() == "cpu" else {"JAX_PLATFORMS": "cpu"}
    environment = {**os.environ, "MPLBACKEND": "agg", **platforms, **variables}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
