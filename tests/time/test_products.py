"""Linear diffusion by matrix products, against SciPy and against the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from flax import nnx
from helpers import assert_close, slow
from scipy import linalg

import fedjax
from fedjax._solvers import transient
from fedjax._space import heat_kernel


def takes_products(function, *arguments):
    return "dot_general" in str(jax.make_jaxpr(function)(*arguments))


def exact(u, t, spacing, periodic):
    """The result for channels last, and its derivative in the time."""
    slope = np.zeros_like(u)
    for axis, (h, wraps) in enumerate(zip(spacing, periodic, strict=True)):
        step = np.roll(np.eye(u.shape[axis]), 1, 1) - np.eye(u.shape[axis])
        step[-1] *= wraps
        a = -step.T @ step / h**2

        def along(matrix, x, axis=axis):
            return np.moveaxis(np.tensordot(matrix, x, (1, axis)), 0, axis)

        u, slope = (along(linalg.expm(t * a), x) for x in (u, slope))
        slope = slope + along(a, u)
    return u, slope


@pytest.mark.parametrize(
    ("shape", "spacing", "periodic"),
    [
        ((12, 9, 2), (1.0, 0.4), (False, True)),
        slow((40, 17), (3.0,), (True,)),
        slow((5, 2, 1, 1), (1.0, 2.0, 1.0), (False, True, False)),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), slow(np.float64, 1e-12)])
def test_values_and_slopes_meet_the_tolerance(shape, spacing, periodic, dtype, tolerance, x64):
    u, times = dtype(random(*shape) - 0.5), dtype([0, 1e-3, 0.4, 3, 90, 2000])
    boundary = ["periodic" if wraps else "reflect" for wraps in periodic]
    options = {"spacing": spacing, "boundary": boundary, "tolerance": tolerance, "max_time": 2000}

    def blurred(t):
        return fedjax.diffuse(u, t, diffusivity=0.5, channel_axis=-1, **options)

    assert takes_products(blurred, times[0])
    values, slopes = jax.vmap(lambda t: jax.jvp(blurred, (t,), (dtype(1),)))(times)
    np.testing.assert_array_equal(values[0], u)
    for t, value, slope in zip(np.float64(times), values, slopes, strict=True):
        expected, expected_slope = exact(np.float64(u), t / 2, spacing, periodic)
        assert np.linalg.norm(value - expected) <= tolerance * np.linalg.norm(u)
        error = max(t, 0.1) * np.linalg.norm(slope - expected_slope / 2)
        assert error <= tolerance * np.linalg.norm(u)


@pytest.mark.slow
def test_both_routes_agree_in_all_functions_and_in_two_derivatives(monkeypatch):
    x, layer = (
        np.float32(random(3, 10, 8, 2)),
        fedjax.nnx.Diffusion(2, diffusivity=0.7, tolerance=1e-5),
    )
    options = {"tolerance": 1e-5, "channel_axis": -1, "max_time": 9.0}

    def everything(p):
        return (
            fedjax.diffuse(x[0] * p, p * jnp.array([2.0, 8.0]), diffusivity=[1, p], **options),
            fedjax.scale_space(x[0], p * jnp.array([0, 5.0, 9.0]), **options),
            layer(x, time=p * jnp.array([[0.0], [1.0], [8.0]])),
            nnx.clone(layer)(x * p),
        )

    def results():
        def loss(p):
            return sum(jnp.mean(y**2 * random(*y.shape)) for y in everything(p))

        return jax.jit(lambda p: (everything(p), jax.grad(loss)(p), jax.hessian(loss)(p)))(0.8)

    monkeypatch.setattr(transient, "products_are_quicker", lambda *_: True)
    by_products = results()
    monkeypatch.setattr(transient, "products_are_quicker", lambda *_: False)
    assert_close(by_products, results(), 3e-5)


def test_a_star_leaves_the_distant_sky_exact():
    sky = np.full((96, 96), 1e-3, np.float32)
    sky[10, 10] = 1e6

    def blurred(t):
        return fedjax.diffuse(sky, t, tolerance=1e-5, max_time=2000)

    assert takes_products(blurred, 8.0)
    value, slope = jax.jvp(blurred, (8.0,), (1.0,))
    assert value.min() > 0.999e-3
    assert_close((value[50:], slope[50:]), (sky[50:], 0 * sky[50:]), 1e-9)


def test_an_offset_costs_no_digits_and_a_bad_time_spoils_only_its_sample():
    u = np.float32(np.round(random(16, 16) * 2**15) / 2**15)

    def variance(t, u):
        return fedjax.diffuse(u, t, tolerance=1e-5, max_time=50).var()

    slopes = jax.vmap(jax.grad(variance), (0, None))
    warm, cold = (slopes(jnp.array([20.0, 51.0, -1.0]), x) for x in (u + 300, u))
    assert_close(warm[0] / cold[0], 1.0, 1e-3)
    assert np.isnan(warm[1:]).all()


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((16, 16), {"tolerance": None}),
        ((16, 16), {"diffusivity": random(16, 16)}),
        ((16, 16), {"valid": random(16, 16) > 0.1}),
        ((16, 16), {"boundary": "zero"}),
        ((16, 16), {"fidelity": 0.1}),
        ((2048, 2048), {}),
        ((4096,), {}),
    ],
)
def test_other_calls_keep_their_steps(shape, options):
    def blurred(u):
        return fedjax.diffuse(u, 20, **{"tolerance": 1e-5, **options})

    assert not takes_products(blurred, jax.ShapeDtypeStruct(shape, np.float32))


@pytest.mark.parametrize("rows", [heat_kernel._by_windows, heat_kernel._by_tiling])
@pytest.mark.parametrize(("ring", "size"), [(2, 2), (5, 5), (10, 5)])
def test_a_cpu_and_an_accelerator_build_the_same_matrix(rows, ring, size):
    p, (i, j) = np.float32(random(3, ring)), np.indices((size, size))
    for start, step in (0, -1), (1, 1):
        assert_close(rows(p, size, start, step), p[:, (start + step * i + j) % ring], 0)
