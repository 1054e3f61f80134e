import jax
import numpy as np
import pytest
from cases import random
from helpers import ROOT, assert_close, run_python, slow
from transformations.stacks import check

import fedjax

QUICK_SEEDS = {1, 2, 7, 14, 15}


@pytest.mark.parametrize("seed", [n if n in QUICK_SEEDS else slow(n) for n in range(16)])
@pytest.mark.usefixtures("needs_float64")
def test_a_stack_agrees_with_python_loops(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [116, 140])
@pytest.mark.usefixtures("needs_float64")
def test_a_stack_around_simulate_agrees_with_python_loops(seed):
    assert "simulate" in check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(16, 20), range(20, 24)], ids=str)
def test_with_xlas_default_flags(seeds):
    arguments = "-m", "transformations.stacks", "--seeds", *seeds
    assert "4 stacks agreed" in run_python(*arguments, cwd=ROOT / "tests", XLA_FLAGS="")


@pytest.mark.parametrize("size", [31, 32])
@pytest.mark.parametrize("images", [3, 2])
def test_a_sweep_over_a_batch(size, images):
    def run(u, time):
        return fedjax.diffuse(u, time, max_time=8)

    us, times = random(images, size, size), np.array([0.0, 2, 8])
    result = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(us, times)
    assert_close(result, np.array([[run(u, time) for u in us] for time in times]), 1e-6)
