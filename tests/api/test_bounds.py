"""A value that only rounding carries past its bound counts as on it, and extreme numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from helpers import assert_close

import fedjax

U = random(6, 5).astype(np.float32)
X = U[..., None]
PATH = fedjax.GraphLaplacian([[i, i + 1] for i in range(5)])
MODULE = fedjax.linen.Diffusion(max_time=0.3, diffusivity=1.0, frozen="time")
# Both half-precision types round 0.3 up, and 0.6994 down.
UP, DOWN = 0.3, 0.6994


def with_diffusivity(g):
    return fedjax.diffuse(U, 2, diffusivity=g, max_diffusivity=UP)


def weighted_path(weight):
    return fedjax.GraphLaplacian(PATH.edges, weight, max_weight=UP)


def edge_function(g):
    return with_diffusivity(fedjax.PeronaMalik(1.0, function=lambda r: g))


CALLS = {
    "time": (UP, lambda t: fedjax.diffuse(U, t, max_time=UP)),
    "sigma": (UP, lambda s: fedjax.diffuse(U, sigma=s, max_time=UP**2 / 2)),
    "times": (UP, lambda t: fedjax.scale_space(U, jnp.stack([0 * t, t]), max_time=UP)),
    "evolve": (UP, lambda t: fedjax.evolve(PATH, U, t, max_time=UP)),
    "trajectory": (UP, lambda t: fedjax.trajectory(PATH, U, t[None], max_time=UP)),
    "fidelity": (UP, lambda f: fedjax.diffuse(U, 2, fidelity=f, max_fidelity=UP)),
    "mass": (DOWN, lambda m: fedjax.diffuse(U, 2, mass=m, min_mass=DOWN)),
    "mass of rows": (DOWN, lambda m: fedjax.evolve(PATH, U, 2, mass=m, min_mass=DOWN)),
    "diffusivity": (UP, with_diffusivity),
    "function": (UP, lambda g: with_diffusivity(lambda u: jnp.full(u.shape, g))),
    "edge function": (UP, edge_function),
    "links": (UP, lambda g: with_diffusivity(fedjax.LinkWeights(jnp.stack([g, g])))),
    "weights": (UP, lambda w: fedjax.evolve(weighted_path(w), U, 2)),
    "weights in a layer": (UP, lambda w: fedjax.nnx.GraphDiffusion(5)(U, weighted_path(w))),
    "nnx": (UP, lambda t: fedjax.nnx.Diffusion(1, diffusivity=1.0, max_time=UP)(X, time=t)),
    "linen": (UP, lambda t: MODULE.apply({}, X, time=t)),
    "graph layer": (UP, lambda t: fedjax.nnx.GraphDiffusion(5, max_time=UP)(U, PATH, time=t)),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_rounding_to_its_type_is_no_excess(name):
    bound, call = CALLS[name]
    expected = call(jnp.float32(bound))
    for dtype in (jnp.bfloat16, jnp.float16):
        value = jnp.asarray(bound, dtype)
        assert (float(value) > bound) if bound == UP else (float(value) < bound)
        assert_close(call(value), expected, 1e-6)
    traced, value = jax.jit(call), jnp.bfloat16(bound)
    assert_close(traced(value), expected, 1e-6)
    beyond = jnp.nextafter(value, jnp.bfloat16(bound == UP))
    assert np.isnan(traced(beyond)).any()
    with pytest.raises(ValueError, match=r"max_|min_"):
        call(beyond)


def test_the_gradient_survives_at_the_bound():
    slope = jax.grad(lambda t: fedjax.diffuse(U, t, max_time=UP).var())
    assert float(slope(jnp.bfloat16(UP))) == pytest.approx(float(slope(UP)), rel=1e-2)


def test_a_frozen_time_may_sit_on_its_bound():
    layer = fedjax.nnx.Diffusion(1, time=jnp.bfloat16(UP), max_time=UP, frozen="time")
    assert float(np.max(layer.current_time())) == pytest.approx(UP)


@pytest.mark.parametrize("name", ["time", "diffusivity"])
def test_rounding_leaves_the_longest_cycle_stable(name):
    zigzag = np.float32([1, -1] * 4)
    length = fedjax.cycle_time(1000) / UP
    if name == "time":
        options = {"max_time": UP, "spacing": length**-0.5}
    else:
        options = {"time": length, "max_diffusivity": UP}

    def call(value):
        return fedjax.diffuse(zigzag, cycles=1, boundary="periodic", **options, **{name: value})

    assert np.abs(jax.jit(call)(jnp.bfloat16(UP))).max() < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"time": 1 + 9e-7, "max_time": 1},
        {"time": 1, "diffusivity": 1 + 9e-7},
        {"time": 1, "mass": 1 - 8e-7, "min_mass": 1},
    ],
)
def test_a_few_roundings_of_float32_leave_it_stable_too(options):
    spacing = fedjax.cycle_time(2000, kernel="max_variance") ** -0.5
    cycle = {"cycles": 1, "kernel": "max_variance", "boundary": "periodic", "spacing": spacing}
    assert np.abs(fedjax.diffuse(np.float32([1, -1] * 4), **cycle, **options)).max() < 2


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_tensor_of_rank_one_survives_rounding(dtype):
    angle = 7 * U
    direction = np.stack([np.cos(angle), np.sin(angle)], -1)
    field = UP * direction[..., None] * direction[..., None, :]

    def call(field, time=2):
        return fedjax.diffuse(U, time, diffusivity=fedjax.Tensor(field), max_diffusivity=UP)

    rounded = jnp.asarray(field, dtype)
    assert_close(call(rounded), call(field), 1e-2)
    assert np.linalg.norm(jax.jit(lambda f: call(f, 1e5))(rounded)) <= np.linalg.norm(U)
    with pytest.raises(ValueError, match="eigenvalues"):
        call(1.1 * rounded)


@pytest.mark.parametrize("spacing", [1e-200, 1e-30, 1e30, 1e200, (1, 1e200), (1e-30, 1)])
def test_an_extreme_spacing_is_named(spacing):
    for call in (
        lambda: fedjax.diffuse(U, 1, spacing=spacing),
        lambda: fedjax.inpaint(U, U > 0.5, spacing=spacing),
        lambda: fedjax.estimate_contrast(U, spacing=spacing),
        lambda: fedjax.PeronaMalik(1.0).diffusivity(U, spacing=spacing),
        lambda: fedjax.nnx.Diffusion(1, spacing=spacing)(X),
    ):
        with pytest.raises(ValueError, match="spacing must lie"):
            call()


@pytest.mark.parametrize("h", [1e-18, 1e-9, 1e18])
def test_the_unit_of_length_does_not_matter(h):
    assert_close(fedjax.diffuse(U, 2 * h * h, spacing=h), fedjax.diffuse(U, 2), 1e-5)


def test_a_huge_spacing_may_switch_one_axis_off():
    expected = fedjax.diffuse(U, 2, channel_axis=1)
    assert_close(fedjax.diffuse(U, 2, spacing=(1, 1e19)), expected, 1e-6)


def test_a_huge_tolerance_is_met_at_once():
    assert np.isfinite(fedjax.inpaint(U, U > 0.5, tolerance=1e300)).all()


def test_a_mass_of_zero_points_to_valid():
    mass = np.float32(U > 0.2)
    with pytest.raises(ValueError, match="valid="):
        fedjax.diffuse(U, 1, mass=mass)
    assert np.isfinite(fedjax.diffuse(U, 1, mass=mass, valid=mass > 0)).all()
