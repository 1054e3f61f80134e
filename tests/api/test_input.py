"""Odd input that must work."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from helpers import assert_close, assert_finite, compilations

import fedjax

FUNCTIONS = {
    "diffuse": lambda u: fedjax.diffuse(u, 0.4),
    "evolve": lambda u: fedjax.evolve([[-1, 1, 0], [1, -2, 1], [0, 1, -1]], u, 0.4),
    "scale_space": lambda u: fedjax.scale_space(u, [0.4]),
    "inpaint": lambda u: fedjax.inpaint(u, [True, True, False]),
    "estimate_contrast": fedjax.estimate_contrast,
    "fast_jacobi": lambda u: fedjax.fast_jacobi(np.eye(3) + 1, u),
    "layer": lambda u: fedjax.linen.Diffusion(ndim=1, frozen=("time", "contrast")).apply({}, u),
}


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_real_array_acts_as_its_float32_cast(name):
    for array in [
        np.array([255, 0, 255], np.uint8),
        np.array([-32768, 32767, 0], np.int16),
        np.array([65535, 0, 9], np.uint16),
        np.array([True, False, True]),
        np.array([1, 5, 2], ">f4"),
        np.array([1, 5, 2], ">i2"),
        np.arange(9.0)[::-3],
        read_only(np.array([1.0, 5, 2])),
        np.ma.array([1.0, 5, 2]),
    ]:
        array = array[:, None] if name == "layer" else array
        expected = FUNCTIONS[name](np.array(array, np.float32))
        assert expected.dtype == np.float32
        assert np.array_equal(FUNCTIONS[name](array), expected)
        assert np.array_equal(FUNCTIONS[name](array.tolist()), expected)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.parametrize(
    ("u", "message"),
    [
        ([[1], [np.nan], [3]], "valid=|Replace"),
        ([[1], [np.inf], [3]], "valid=|Replace"),
        ([[1j], [2], [3]], "real"),
        (np.zeros((0, 1)), "empty"),
        ("picture.png", "real"),
    ],
)
def test_bad_data_is_refused(function, u, message):
    flat = u if function is FUNCTIONS["layer"] or isinstance(u, str) else np.ravel(u)
    with pytest.raises((TypeError, ValueError), match=message):
        function(flat)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_computed_in_float32(dtype):
    u, time = random(200).astype(dtype), fedjax.cycle_time(50)
    expected = fedjax.diffuse(u.astype(np.float32), time, cycles=1).astype(dtype)
    assert np.array_equal(fedjax.diffuse(u, time, cycles=1), expected)


def test_red_stays_red_on_any_channel_axis():
    red, model = random(9, 10, 1) * [1, 0, 0], fedjax.PeronaMalik(0.2)
    last = np.asarray(fedjax.diffuse(red, 3, diffusivity=model, channel_axis=-1))
    assert not last[..., 1:].any()
    middle = fedjax.diffuse(np.moveaxis(red, 2, 1), 3, diffusivity=model, channel_axis=1)
    assert_close(np.moveaxis(middle, 1, 2), last, 1e-6)


def test_a_likely_colour_image_draws_a_warning():
    u = jax.ShapeDtypeStruct((64, 64, 3), np.float32)
    with pytest.warns(UserWarning, match="channel_axis"):
        jax.eval_shape(lambda u: fedjax.diffuse(u, 1), u)
    jax.eval_shape(lambda u: fedjax.diffuse(u, 1, channel_axis=None), u)


@pytest.mark.parametrize("shape", [(1,), (1, 1), (1, 7), (2, 2), (1, 5, 5)])
def test_tiny_images_and_wide_blurs_keep_the_mean(shape):
    u = random(*shape)
    result = fedjax.diffuse(u, sigma=20, diffusivity=fedjax.PeronaMalik(0.1, presmooth=30))
    assert_close(np.mean(np.asarray(result)), u.mean(), 1e-5)


def test_time_zero_is_the_input_and_has_derivative_a_u():
    u = np.array([1.0, 4, 2, 6])
    assert np.array_equal(fedjax.diffuse(u, 0), u)
    slope = jax.jacrev(lambda time: fedjax.diffuse(u, time, max_time=5))(0.0)
    assert_close(slope, np.array([3, -5, 6, -4]), 1e-4)


def test_stiff_problems_are_stable_by_default():
    volume, checkerboard = random(8, 8, 8), np.indices((16, 16)).sum(0) % 2
    assert np.std(np.asarray(fedjax.diffuse(volume, 5, spacing=(0.1, 0.1, 3)))) < volume.std()
    assert_close(fedjax.diffuse(checkerboard, 1000), np.full((16, 16), 0.5), 1e-4)


def test_spacing_enters_squared():
    u = np.zeros((21, 41))
    u[10, 20] = 1
    result, (y, x) = np.asarray(fedjax.diffuse(u, 2, spacing=(4, 1))), np.mgrid[-10:11, -20:21]
    assert_close([np.sum(result * (4 * y) ** 2), np.sum(result * x**2)], [4, 4], 1e-4)


@pytest.mark.parametrize(
    "model",
    [
        functools.partial(fedjax.PeronaMalik, function="weickert"),
        functools.partial(fedjax.EdgeEnhancing, presmooth=0.3),
        functools.partial(fedjax.CoherenceEnhancing, presmooth=0, integration=0.3),
    ],
    ids=["Perona-Malik", "edge-enhancing", "coherence-enhancing"],
)
def test_flat_images_stay_flat_and_have_the_right_gradient(model):
    def run(u, contrast):
        return fedjax.diffuse(u, 1, diffusivity=model(contrast), cycles=1)

    @jax.jit
    def value_and_gradient(u):
        value, pull_back = jax.vjp(run, u, 0.1)
        return value, pull_back(jnp.ones_like(u).at[2, 2].add(1))

    flat, bump = np.full((5, 5), 0.7, np.float32), np.zeros((5, 5), np.float32)
    bump[2, 2] = 1
    value, (u_bar, contrast_bar) = value_and_gradient(flat)
    assert_close((value, contrast_bar), (flat, 0), 1e-6)
    # On a flat image every model is linear diffusion.
    alpha, stencil = getattr(model(0.1), "alpha", 1), getattr(model(0.1), "stencil", "compact")
    g = fedjax.Tensor(alpha * np.eye(2), stencil=stencil)
    assert_close(u_bar, 1 + fedjax.diffuse(bump, 1, diffusivity=g, cycles=1), 1e-3)
    for size in 1e-3, 1e-6, 1e-12, 1e-20:
        assert_finite(value_and_gradient(size * bump))


def test_a_second_eager_call_compiles_nothing():
    def call(contrast):
        fedjax.diffuse(random(6, 7), 2, diffusivity=fedjax.PeronaMalik(contrast))
        fedjax.diffuse(random(6, 7), 2, diffusivity=lambda u: 1 / (1 + u * u))
        fedjax.evolve(lambda v: -v, random(6), contrast, tau_max=2)

    with compilations() as first:
        call(0.1)
    with compilations() as second:
        call(0.2)
    assert first
    assert not second


def test_a_function_is_not_mistaken_for_an_earlier_one():
    state = {}

    def g(u):
        return state["number"] * state["array"]

    for number, value in (0.0, 1.0), (1.0, 1.0), (1.0, 0.5):
        state.update(number=number, array=jnp.full(6, value))
        expected = fedjax.diffuse(random(6), 1, diffusivity=np.full(6, number * value))
        assert_close(fedjax.diffuse(random(6), 1, diffusivity=g), expected, 1e-6)


def test_a_warning_points_at_the_caller():
    with pytest.warns(UserWarning, match="channel_axis") as caught:
        fedjax.diffuse(np.zeros((64, 64, 3)), 0)
    assert caught[0].filename == __file__
