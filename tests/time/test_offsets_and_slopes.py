"""Gradients stay right at long times, and when the data has an offset."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from helpers import assert_close, slow
from scipy import fft

import fedjax

NOISE, G = random(32, 33), np.float32(0.2 + 0.8 * random(32, 33, seed=1))
MASS, MASK = np.float32(0.5 + random(32, 33, seed=2)), random(32, 33, seed=3) > 0.1
WEIGHTS = random(32, 33, seed=4) - 0.5
RING = np.stack([np.arange(NOISE.size), np.roll(np.arange(NOISE.size), 1)], 1)
EDGES = np.r_[RING, np.stack([RING[:, 0], np.roll(RING[:, 0], 33)], 1)]


def relative_error(ours, exact):
    return np.linalg.norm(ours - exact) / np.linalg.norm(exact)


def on_grid(**options):
    return lambda u, g: fedjax.diffuse(u, 200, diffusivity=g, **options)


def nonlinear(model, **options):
    return lambda u, g: fedjax.diffuse(u, 200, diffusivity=model(g), **options)


def with_two_contrasts(u, g):
    """The slope in one contrast is a single sum, which may cancel and have no relative accuracy."""
    run = nonlinear(fedjax.PeronaMalik, method="fsi")
    return jax.vmap(run, (None, 0))(u, g[0, :2]).mean(0)


def on_graph(wrap=lambda graph: graph, normalize=None, **options):
    def run(u, g):
        graph = fedjax.GraphLaplacian(EDGES, jnp.tile(g.ravel(), 2), normalize=normalize)
        return fedjax.evolve(wrap(graph), u.ravel(), 200, **options).reshape(u.shape)

    return run


RUNS = {
    "default": on_grid(),
    "mass": on_grid(mass=MASS),
    "graph": on_graph(),
    "tolerance": on_grid(tolerance=1e-4),
    "fixed": on_grid(fixed=~MASK),
    "fidelity": on_grid(fidelity=0.01),
    "valid, source": on_grid(valid=MASK, source=1e-3),
    "binomial": on_grid(kernel="binomial"),
    "RKL2": on_grid(method="rkl2"),
    "series": lambda u, g: fedjax.scale_space(u, [50, 200], diffusivity=g)[1],
    "Perona-Malik, FSI": with_two_contrasts,
    "function": nonlinear(lambda g: lambda u: g * (u / 400) ** 2),
    "graph, mass": on_graph(mass=MASS.ravel()),
    "graph, valid": on_graph(valid=MASK.ravel()),
    "random walk": on_graph(normalize="random_walk", tolerance=1e-4),
    "nonlinear graph": on_graph(lambda graph: fedjax.Nonlinear(lambda u: graph), tau_max=0.25),
}


@pytest.mark.parametrize("name", [*list(RUNS)[:1], *map(slow, list(RUNS)[1:])])
def test_data_in_kelvin_keeps_its_value_and_gradient(name, x64):
    @jax.jit
    def results(u, g, of_squares):
        value, pull_back = jax.vjp(lambda g: RUNS[name](u, g), g)
        return value, pull_back(WEIGHTS.astype(u.dtype))[0], pull_back(of_squares)[0]

    u = np.float32(300 + NOISE)
    # The cotangent of Σ mass · result² has an offset too. Both types get the same rounded one.
    of_squares = 2 * results(u, G, u)[0] * (MASS if "mass" in name else 1)
    value, *gradients = results(u, G, of_squares)
    exact, *exact_gradients = results(*map(np.float64, (u, G, of_squares)))
    assert_close(value, exact, 2 * np.spacing(np.float32(300)))
    for ours, theirs in zip(gradients, exact_gradients, strict=True):
        assert relative_error(ours, theirs) < 0.01


def test_taking_an_offset_out_changes_no_derivative(x64):
    def loss(u, g, mass, time, source, derivative):
        options = {"max_time": 9, "min_mass": 0.5, "valid": MASK[:5, :6], "derivative": derivative}
        return jnp.sum(
            fedjax.diffuse(u, time, diffusivity=g, mass=mass, source=source, **options) ** 2
        )

    u, g, mass = (np.float64(x[:5, :6]) for x in (9 + NOISE, G, 1 + MASS / 9))
    gradient = jax.jit(jax.grad(loss, range(5)), static_argnums=5)
    assert_close(*(gradient(u, g, mass, 7.0, g / 9, mode) for mode in ("reversed", "plain")), 1e-9)


def test_an_offset_leaves_time_zero_exact_and_a_call_transposable():
    u = np.float32(300 + NOISE)
    assert_close(fedjax.diffuse(u, 0), u, 0)
    (ours,) = jax.linear_transpose(lambda u: fedjax.diffuse(u, 3, fidelity=0.1), u)(u)
    assert_close(ours, fedjax.diffuse(u, 3, fidelity=0.1), 1e-4)


@pytest.mark.parametrize("derivative", ["reversed", slow("plain")])
@pytest.mark.slow
def test_the_gradient_at_a_long_time_is_as_good_as_the_value(derivative, x64):
    def gradient(tolerance):
        options = {"tolerance": tolerance, "derivative": derivative}
        return jax.grad(
            lambda g: jnp.sum(WEIGHTS * fedjax.diffuse(NOISE, 1000, diffusivity=g, **options))
        )(np.float64(G))

    assert relative_error(gradient(1e-4), gradient(1e-12)) < 1e-3


@pytest.mark.parametrize(("time", "max_time"), [(100.0, 100), (30.0, 100), (100.0, 200)])
def test_the_slope_in_time_with_rkl2(time, max_time):
    rates = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in NOISE.shape))
    exact = np.mean(-2 * rates * (fft.dctn(NOISE, norm="ortho") * np.exp(-time * rates)) ** 2)
    slope = jax.grad(lambda t: fedjax.diffuse(NOISE, t, max_time=max_time, method="rkl2").var())(
        time
    )
    assert slope == pytest.approx(exact, rel=0.1)


def test_half_precision_cannot_meet_a_tight_tolerance():
    u = NOISE.astype(jnp.bfloat16)
    with pytest.warns(UserWarning, match="rounding the result to bfloat16"):
        fedjax.diffuse(u, 1, tolerance=1e-5)
    assert (
        relative_error(
            np.float32(fedjax.diffuse(u, 1, tolerance=1e-2)),
            fedjax.diffuse(np.float32(u), 1, tolerance=1e-5),
        )
        < 1e-2
    )


def test_an_impulse_on_a_heavy_cell_with_traced_masses(x64):
    mass, u = np.r_[1e6, np.ones(40)], np.eye(41)[0]
    exact = fedjax.diffuse(u, 300, mass=mass, tolerance=1e-10)
    run = jax.jit(lambda m: fedjax.diffuse(np.float32(u), 300, mass=m, min_mass=1, tolerance=1e-3))
    assert np.linalg.norm(run(np.float32(mass)) - exact) < 1e-3
