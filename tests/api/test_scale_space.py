import jax
import numpy as np
from cases import random
from helpers import assert_close
from scipy import ndimage

import fedjax


def test_linear_levels_approach_gaussians():
    u, sigmas = random(80), np.array([0, 2, 4, 8])
    expected = [u, *(ndimage.gaussian_filter(u, sigma) for sigma in sigmas[1:])]
    assert_close(fedjax.scale_space(u, sigmas**2 / 2, cycles=40), np.stack(expected), 5e-3)


def test_traced_times_continue_from_level_to_level():
    run = jax.jit(lambda times: fedjax.scale_space(random(9), times, max_time=3))
    first = fedjax.diffuse(random(9), 1, max_time=3)
    assert_close(
        run(np.array([1.0, 3])), np.stack([first, fedjax.diffuse(first, 2, max_time=3)]), 1e-6
    )
    assert np.isnan(run(np.array([2.0, 1]))[1]).all()
    assert np.isnan(run(np.array([2.0, 4]))).all()


def test_fidelity_pulls_every_level_towards_the_input():
    levels = fedjax.scale_space(random(9), [50, 100], fidelity=1)
    assert_close(levels[1], levels[0], 1e-5)
