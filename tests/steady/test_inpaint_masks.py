"""`inpaint` with masked arrays, and with channels that are wholly invalid."""

import jax
import numpy as np
import pytest
from helpers import assert_close, assert_finite, slow

import fedjax

RAMP = np.ma.masked_equal(np.float32([1, -99, -99, 4, 5]), -99)


def test_masked_pixels_are_filled_if_they_are_the_only_gaps():
    assert_close(fedjax.inpaint(RAMP, ~RAMP.mask), np.array([1, 2, 3, 4, 5]), 1e-5)


def test_masked_pixels_are_filled_when_known_is_traced():
    fill = jax.jit(lambda known: fedjax.inpaint(RAMP, known))
    assert_close(fill(~RAMP.mask), np.array([1, 2, 3, 4, 5]), 1e-5)
    assert_close(fill(np.array([1, 0, 0, 1, 0], bool)), np.array([1, -99, -99, 4, 4]), 1e-5)


def test_valid_keeps_some_masked_pixels_out():
    assert_close(
        fedjax.inpaint(RAMP, ~RAMP.mask, valid=np.arange(5) != 2), np.array([1, 1, -99, 4, 5]), 1e-5
    )


def test_beside_other_gaps_the_mask_acts_as_valid():
    assert_close(
        fedjax.inpaint(RAMP, np.array([1, 0, 0, 1, 0], bool)), np.array([1, -99, -99, 4, 4]), 1e-5
    )


def test_a_masked_pixel_cannot_be_known():
    with pytest.raises(ValueError, match=r"known=~u\.mask"):
        fedjax.inpaint(RAMP, np.ones(5, bool))


@pytest.mark.parametrize("model", [None, slow(fedjax.PeronaMalik(5.0))])
def test_a_wholly_invalid_channel_comes_back_unchanged(model):
    u = np.float32([[1, 0, 0, 4], [7, np.nan, 8, 9]])
    known, valid = np.array([1, 0, 0, 1], bool), np.array([[True] * 4, [False] * 4])

    def fill(u):
        return fedjax.inpaint(u, known, valid=valid, channel_axis=0, diffusivity=model)

    result = fill(u)
    assert_close(result[0], fedjax.inpaint(u[0], known, diffusivity=model), 1e-3)
    np.testing.assert_array_equal(result[1], u[1])
    assert_finite(jax.grad(lambda u: fill(u)[0].sum())(u))


def test_an_image_that_is_wholly_invalid_comes_back_unchanged():
    nowhere = np.zeros(5, bool)
    np.testing.assert_array_equal(fedjax.inpaint(RAMP.data, nowhere, valid=nowhere), RAMP.data)
