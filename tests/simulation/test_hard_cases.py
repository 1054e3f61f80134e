"""Inputs on which steps that are planned in advance give plausible wrong numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import random
from flax import nnx
from helpers import assert_close, compilations

import fedjax
from fedjax import Dirichlet, Neumann

pytestmark = pytest.mark.slow
both_methods = pytest.mark.parametrize("method", ["rkl2", "implicit"])


def test_transport_round_a_ring_stays_stable():
    (u,) = fedjax.simulate(
        np.exp(-((np.arange(128) - 64) ** 2) / 32),
        [512],
        diffusivity=0.01,
        source=lambda u, t: (jnp.roll(u, 1) - jnp.roll(u, -1)) / 2,
        boundary="periodic",
        max_step=0.9,
    )
    assert_close(u.max(), 0.6366, 0.01)


@both_methods
def test_uptake_stops_when_nothing_is_left(method):
    u = fedjax.simulate(
        np.ones(2), [3], source=lambda u, t: -u / (0.001 + u), max_step=0.03, method=method
    )
    assert_close(u, np.zeros((1, 2)), 1e-3)


@both_methods
def test_a_source_may_read_one_distant_cell(method):
    u = fedjax.simulate(
        np.zeros(2000), [10], source=lambda u, t: 0.1 * (1 - u[1000]), max_step=1, method=method
    )
    assert_close(u, np.full((1, 2000), 1 - np.exp(-1)), 1e-3)


def test_a_start_of_white_noise():
    u = np.random.default_rng(0).standard_normal((64, 64), np.float32)
    expected = fedjax.diffuse(u, 1, tolerance=1e-5)
    for max_step in 1, 0.5:
        error = fedjax.simulate(u, [1], max_step=max_step)[0] - expected
        assert np.linalg.norm(error) < 0.05 * np.linalg.norm(expected)


@both_methods
def test_a_daily_cycle_that_is_read_once_a_month(method):
    times = np.arange(30, 361, 30)
    u = fedjax.simulate(
        np.zeros(3),
        times,
        diffusivity=0.001,
        source=lambda u, t: 1 + jnp.cos(2 * np.pi * t),
        method=method,
    )
    assert_close(u[:, 0], times, 3e-3 * times.std())


def heat_gained(is_on, times, **options):
    heater = Neumann(is_on), "reflect"
    return fedjax.simulate(
        np.zeros(10), times, diffusivity=0.01, boundary=heater, observe=jnp.sum, **options
    )[-1]


@both_methods
def test_a_switch_at_a_reading_is_read_on_the_right_side(method):
    def both(end):
        times, options = jnp.stack([end, 7 * end]), {"max_step": 600, "method": method}
        return jax.vmap(
            lambda includes: heat_gained(
                lambda t: jnp.where(includes, t <= end, t < end), times, **options
            )
        )(jnp.array([True, False]))

    ends = np.float32(np.r_[600, np.linspace(430.1, 599.3, 170)])
    assert_close(jax.jit(jax.vmap(both))(ends) / ends[:, None], np.ones((171, 2)), 1e-5)


@both_methods
def test_a_switch_between_readings_and_its_gradient(method):
    def gained(end, is_named):
        jumps = [jnp.where(is_named, end, np.inf)]
        return heat_gained(lambda t: t < end, [600, 4200], jumps=jumps, max_step=300, method=method)

    both = jax.jit(jax.value_and_grad(gained))
    assert_close(both(610.0, True), (610, 1), 0.01)
    assert_close(both(610.0, False)[0], 610, 0.01 * 610)


@both_methods
def test_short_doses_are_found_by_their_jumps(method):
    days = np.array([1, 15, 29, 43])

    def source(u, t):
        return 24 * jnp.sum((t >= days) & (t < days + 1 / 24)) - 0.05 * u

    jumps = np.r_[days, days + 1 / 24]
    u = fedjax.simulate(np.zeros(2), [56], source=source, jumps=jumps, method=method)
    assert_close(u, np.full((1, 2), np.exp(-0.05 * (56 - days - 1 / 48)).sum()), 1e-3)


@both_methods
def test_tiny_increments_add_up(method):
    u = fedjax.simulate([1.0, 0.0], [1], diffusivity=0, source=0.004, max_step=1e-5, method=method)
    assert_close(u, np.array([[1.004, 0.004]]), 1e-6)


@both_methods
def test_a_rate_beyond_the_range_of_float32(method):
    def run(value, length, g, time):
        options = {"boundary": (Dirichlet(value), "reflect"), "spacing": length / 20}
        return fedjax.simulate(np.zeros(20), [time], diffusivity=g, method=method, **options)

    assert_close(run(1e23, 1e-9, 1e-4, 1e-15) / 1e23, run(1.0, 1.0, 1.0, 0.1), 1e-3)


def test_training_may_cross_a_bound():
    def run(g):
        return fedjax.simulate(random(4, 5), [0.5], diffusivity=g, max_step=0.1, max_diffusivity=2)

    target, optimiser = jax.jit(run)(3.0), optax.adam(0.1, b1=0.5)

    @jax.jit
    def step(g, state):
        slope = jax.grad(lambda g: jnp.sum((run(g) - target) ** 2))(g)
        updates, state = optimiser.update(slope, state)
        return g + updates, state

    g = jnp.float32(1.8)
    state = optimiser.init(g)
    for _ in range(200):
        g, state = step(g, state)
    assert_close(g, 3, 0.02)


@both_methods
def test_a_function_in_any_unit_needs_no_bound(method):
    def run(scale, h, time):
        options = {"diffusivity": lambda u, t: scale * (1 + u), "spacing": h, "method": method}
        return fedjax.simulate(np.linspace(0, 1, 200), [time], **options)

    assert_close(run(1e-14, 1e-7, 3600), run(1.0, 1.0, 3600), 1e-3)


@both_methods
def test_a_gradient_never_touches_a_whole_logged_series_in_a_step(method):
    """If it did, its time would grow as the square of the series."""
    entries = 4001

    def loss(series, times):
        border = Dirichlet(lambda t: jnp.interp(t, np.arange(entries), series)), "reflect"
        options = {"max_step": 1, "method": method, "observe": lambda u: u[3]}
        return fedjax.simulate(np.zeros(8), times, boundary=border, **options).sum()

    arguments = np.float32(random(entries)), np.arange(entries, dtype=np.float32)
    program = jax.jit(jax.grad(loss, (0, 1))).lower(*arguments).compile()
    in_loops = [line for line in program.as_text().splitlines() if "/while/body/" in line]
    assert len(in_loops) > 100
    assert not [line for line in in_loops if f"= f32[{entries}]{{0}} add(" in line]
    assert_close(program(*arguments)[0][1000], 1, 0.01)


@pytest.mark.parametrize("shape", [(20,), (5, 4)], ids=str)
def test_a_sweep_compiles_once(shape):
    fedjax.simulate(random(*shape), [1, 5], diffusivity=1.0)
    with compilations() as seen:
        for g in 1.01, 1.3:
            fedjax.simulate(random(*shape), [1, 5], diffusivity=g)
    assert not seen


@pytest.mark.parametrize("kind", ["Dropout", "BatchNorm"])
def test_a_module_with_state_is_refused_with_the_remedy(kind):
    module = getattr(nnx, kind)(0.5 if kind == "Dropout" else 2, rngs=nnx.Rngs(0))

    def run():
        return fedjax.simulate(random(5, 2), [1], source=lambda u, t: module(u), channel_axis=-1)

    with pytest.raises(TypeError, match=r"eval\(\)"):
        run()
    module.eval()
    assert jax.eval_shape(run).shape == (1, 5, 2)
