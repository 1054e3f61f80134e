"""Physical problems whose answers are known, and the order in which they are approached."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_simulation as twin
from cases import random
from helpers import assert_close
from reference_cells import Held, Volumes
from scipy import linalg

import fedjax
from fedjax import Dirichlet, Harmonic, Neumann, Robin


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def test_a_wall_insulates_only_with_the_harmonic_mean():
    g, u = 1.0 * (np.arange(21) != 10), 1.0 * (np.arange(21) < 10)
    assert_close(fedjax.diffuse(u, 100, diffusivity=Harmonic(g)), u, 0)
    with pytest.warns(UserWarning, match="Harmonic"):
        assert fedjax.simulate(u, [100], diffusivity=g, max_step=10)[0, 11:].mean() > 0.3


@pytest.mark.slow
def test_a_thick_wall_has_a_finite_gradient():
    def beyond(g):
        return fedjax.simulate(np.eye(5)[0], [3], diffusivity=Harmonic(g), max_step=1)[0, 3:].sum()

    assert_close(jax.value_and_grad(beyond)(jnp.array([1.0, 0, 0, 1, 1])), (0, np.zeros(5)), 0)


def test_layers_conduct_in_series():
    g, ends = np.where(np.arange(11) == 5, 0.001, 1), np.arange(11) % 10 == 0
    u = fedjax.diffuse(np.eye(11)[0], 5000, diffusivity=Harmonic(g), fixed=ends, tolerance=1e-5)
    assert_close((u[0] - u[1]) * 1009, 1, 0.01)


def test_a_function_as_the_source_of_diffuse_points_to_simulate():
    for options in {"source": lambda u: -u}, {"boundary": Dirichlet(lambda t: t)}:
        with pytest.raises(TypeError, match=r"fedjax\.simulate"):
            fedjax.diffuse(random(5), 1, **options)


@pytest.mark.slow
def test_long_cycles_of_rkl2_round_little():
    u, mass = np.sin(np.arange(30) / 5), np.where(np.arange(30) == 15, 1e-5, 1)
    expected = linalg.expm(5 * twin.ref.Grid((30,)).isotropic(1.0) / mass[:, None]) @ u
    assert_close(fedjax.diffuse(u, 5, mass=mass, method="rkl2", cycles=10), expected, 1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fedjax.diffuse(random(5), 3, cycles=3),
        lambda: fedjax.evolve(-np.eye(5), random(5), 3, cycles=3),
    ],
)
def test_the_cost_is_logged(call, caplog):
    with caplog.at_level(logging.DEBUG, "fedjax"):
        jax.eval_shape(call)
    assert "3 cycles" in caplog.text
    assert "steps" in caplog.text


def test_a_travelling_wave():
    def wave(x, t):
        return jnp.exp(-5 * x) * jnp.cos(50 * t - 5 * x)

    x, ends = centres(100), (Dirichlet(lambda t: wave(0.0, t)), Dirichlet(lambda t: wave(1.0, t)))
    u = fedjax.simulate(wave(x, 0), [0.2], boundary=ends, spacing=0.01, max_step=0.001)
    assert_close(u[0], wave(x, 0.2), 4e-4)


@pytest.mark.slow
def test_the_flux_through_a_wall_of_two_materials():
    wall = {"diffusivity": Harmonic(np.repeat([1, 0.1], 10)), "spacing": 0.05}
    (u,) = fedjax.simulate(np.zeros(20), [40], boundary=(Dirichlet(1), Robin(2, 0)), **wall)
    assert_close((u[0] - u[9]) / 0.45, 1 / 6, 1e-4)
    assert_close(0.1 * (u[10] - u[19]) / 0.45, 1 / 6, 1e-4)


@pytest.mark.slow
def test_the_centre_of_a_heated_square():
    square = {"boundary": Dirichlet(0), "spacing": 1 / 65, "source": 1}
    u = fedjax.simulate(np.zeros((65, 65)), [1], max_step=0.02, **square)
    assert_close(u[0, 32, 32], 0.07367, 3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Dirichlet", "Neumann", "Robin"])
def test_each_border_is_second_order_in_space(kind, x64):
    def solution(x, t):
        return jnp.exp(-2 * t) * jnp.sin(2 * x + 0.4)  # For g = 1/2.

    def border(x, outward):
        def flux(t):
            return outward * 0.5 * jax.grad(solution)(x, t)

        return {
            "Dirichlet": Dirichlet(lambda t: solution(x, t)),
            "Neumann": Neumann(flux),
            "Robin": Robin(3, lambda t: solution(x, t) + flux(t) / 3),
        }[kind]

    def error(cells):
        x, ends = centres(cells), (border(0.0, -1), border(1.0, 1))
        options = {"boundary": ends, "spacing": 1 / cells, "diffusivity": 0.5, "max_step": 5e-4}
        return abs(fedjax.simulate(solution(x, 0), [0.3], **options)[0] - solution(x, 0.3)).max()

    assert 3.6 < error(16) / error(32) < 4.4


@pytest.mark.slow
def test_values_and_gradients_are_second_order_in_max_step(x64):
    u, times, h = random(12, 1), [0.25, 0.5], 0.04

    def parts(p, xp):
        def g(u, t):
            return p[0] * (1 + 0.5 * xp.sin(3 * t)) / (1 + u[:, 0] ** 2)

        return g, lambda u, t: p[1] * u * (1 - u), lambda t: p[2] * xp.cos(4 * t)

    def ours(p, step):
        g, source, value = parts(p, jnp)
        options = {"boundary": (Dirichlet(value), "reflect"), "spacing": h, "channel_axis": -1}
        return fedjax.simulate(u, times, diffusivity=g, source=source, max_step=step, **options)

    def exact(p):
        g, source, value = parts(p, np)
        faces, borders = [h * np.arange(13)], {(0, 0): Held(value)}
        volumes = Volumes(
            faces, [0], lambda u, t: [g(u, t)[:, None]], source=source, borders=borders
        )
        return twin.exact(volumes.rate, u, times)

    p, weights = np.array([0.5, 1.0, 0.7]), random(2, 12, 1)
    above, below = exact(1.0001 * p), exact(0.9999 * p)
    expected, slope = (above + below) / 2, np.sum(weights * (above - below)) / 2e-4

    def errors(step):
        value, pull_back = jax.vjp(lambda p: ours(p, step), p)
        return np.array([abs(value - expected).max(), abs(pull_back(weights)[0] @ p - slope)])

    coarse, fine = errors(1 / 16), errors(1 / 64)
    assert (coarse / fine > 12).all()  # First order would give 4.


@pytest.mark.slow
def test_kelvin_costs_no_accuracy():
    cells = 1100

    def exact(x):
        """`x`, rounded so that adding 300 rounds it no further."""
        return jnp.round(x * 2**15) / 2**15

    def readings(p, base):
        return fedjax.simulate(
            base + exact(jnp.sin(jnp.arange(cells) / 9)),
            [30, 300],
            diffusivity=p[0],
            source=lambda u, t: p[1] * (base - u) / 1000,
            boundary=(Dirichlet(lambda t: base + exact(jnp.sin(t / 99))), Robin(p[2], base)),
            max_step=5,  # None is taken again, which the two might decide differently.
        )

    @jax.jit
    def both(base):
        value, pull_back = jax.vjp(lambda p: readings(p, base), jnp.array([0.8, 1.0, 0.5]))
        return value - base, pull_back(jnp.float32(random(2, cells)))[0]

    (celsius, slope), (kelvin, kelvins_slope) = both(0.0), both(300.0)
    assert_close(kelvin, celsius, 6e-5)  # Two units in the last place.
    assert_close(kelvins_slope / slope, np.ones(3), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("g", "h"), [(400, 1.0), (1e-9, 1e-6)])
def test_a_concrete_diffusivity_needs_no_bound(g, h):
    u, field, times, unit = random(9), 1 + random(9), np.array([1.0, 4.0]), h * h / g
    expected = twin.exact(twin.equation(u[:, None], field), u[:, None], times)[..., 0]

    def run(g):
        return fedjax.simulate(u, times * unit, diffusivity=g * field, spacing=h)

    assert_close(run(g), expected, 1e-3)
    slope = jax.grad(lambda g: run(g)[0].var())(float(g)) * g
    states = [
        twin.exact(twin.equation(u[:, None], c * field), u[:, None], [1]) for c in (0.99, 1.01)
    ]
    assert_close(slope / ((states[1].var() - states[0].var()) / 0.02), 1, 0.02)


@pytest.mark.slow
def test_a_porous_medium_front_follows_barenblatt():
    cells, max_step = 200, 0.25
    x = 12 * centres(cells) - 6

    def solution(t):  # Of u' = (u u_x)_x.
        return np.maximum(0.9 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    def run(p):
        options = {"spacing": 12 / cells, "max_step": max_step}
        return fedjax.simulate(solution(1), [3], diffusivity=lambda u, t: p * u, **options)[0]

    assert_close(run(1.0), solution(4), 0.02)
    spread = jax.grad(lambda p: jnp.sum(run(p) * x**2))(1.0) / np.sum(solution(4) * x**2)
    assert_close(spread, 0.5, 0.01)  # It grows as (1 + 3p)^(2/3).


@pytest.mark.slow
def test_a_porous_medium_beside_fast_sinks_may_dip_below_zero():
    u, sinks = random(33, 34) * (random(33, 34, seed=1) > 0.8), 9.0 * (random(33, 34, seed=2) > 0.7)
    options = {"fidelity": sinks, "target": 0, "boundary": Dirichlet(0), "max_step": 5}
    bare = fedjax.simulate(u, [100], diffusivity=lambda u, t: u, **options)
    clipped = fedjax.simulate(u, [100], diffusivity=lambda u, t: jnp.maximum(u, 0), **options)
    assert_close(bare, clipped, 1e-5)
