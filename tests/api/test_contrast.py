import jax
import numpy as np
import pytest
import reference as ref
from cases import MASK, random
from helpers import assert_finite

import fedjax


def test_it_is_the_percentile_of_the_non_zero_gradients(x64):
    u, grid = random(5, 6, 2), ref.Grid((5, 6), (1, 2), valid=MASK)
    magnitudes = np.linalg.norm(grid.gradient(grid.blur(u, 1)), axis=(1, 2))
    contrast = fedjax.estimate_contrast(u, spacing=(1, 2), channel_axis=-1, valid=MASK)
    assert contrast == pytest.approx(np.percentile(magnitudes[magnitudes > 0], 70), abs=1e-10)


def test_it_scales_with_the_data():
    scales = np.array([1, 255, 1e-25, 1e25])
    contrasts = np.asarray(jax.vmap(fedjax.estimate_contrast)(scales[:, None, None] * random(9, 9)))
    assert contrasts / scales == pytest.approx(np.full(4, contrasts[0]), rel=1e-5)


def test_flat_images_get_a_positive_contrast_and_a_finite_gradient():
    run = jax.jit(jax.value_and_grad(fedjax.estimate_contrast))
    for u in np.zeros(100), np.full(100, 0.3), 1.0 * (np.arange(100) < 5):
        contrast, gradient = run(u)
        assert contrast > 0
        assert_finite((contrast, gradient))
