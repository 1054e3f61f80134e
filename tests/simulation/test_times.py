"""When readings are taken, and how the steps are chosen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference_simulation as twin
from cases import random
from helpers import assert_close, temporary_bytes

import fedjax

pytestmark = pytest.mark.slow
U = random(9, 1)


def rod(times, p=1.0, **options):
    border = fedjax.Dirichlet(lambda t: p * jnp.sin(t)), "reflect"
    return fedjax.simulate(U, times, boundary=border, channel_axis=-1, **options)


def rate(p=1.0):
    return twin.equation(U, borders={(0, 0): twin.dirichlet(lambda t: p * np.sin(t))})


def test_thousands_of_uneven_readings_and_their_gradient():
    times, weights = np.cumsum(random(3000) ** 4) / 30, random(3000)
    value, pull_back = jax.vjp(lambda p: rod(times, p, observe=lambda u: u[1, 0], max_step=1), 1.0)
    one, zero = (twin.exact(rate(p), U, times)[:, 1, 0] for p in (1, 0))
    assert_close(value, one, 1e-4)
    assert_close(pull_back(jnp.float32(weights))[0] / (weights @ (one - zero)), 1, 1e-3)


def test_times_may_repeat_or_be_zero():
    expected = twin.exact(rate(), U, [0, 1, 2])[[0, 0, 1, 1, 2]]
    assert_close(rod([0, 0, 1, 1, 2], max_step=0.02), expected, 1e-4)
    assert_close(rod([0]), U[None], 1e-7)


def test_the_gradient_in_traced_times_is_the_rate_of_change():
    def run(times):
        return rod(times, max_step=0.01)[:, 0, 0]

    times, chosen = np.array([0, 0.7, 0.7, 2.05]), [0, 1, 1, 2]
    states = twin.exact(rate(), U, [0, 0.7, 2.05])[chosen]
    assert_close(jax.jit(run)(times), states[:, 0, 0], 1e-4)
    expected = np.diag([rate()(u, t)[0, 0] for u, t in zip(states, times, strict=True)])
    assert_close(jax.jit(jax.jacrev(run))(times), expected, 1e-3)
    for bad in [0, 2, 1, 3], [0, 1, 2, np.inf], [-1, 0, 1, 2], [0, np.nan, 1, 2]:
        assert np.isnan(jax.jit(run)(np.array(bad, float))).all()


@pytest.mark.parametrize("method", ["rkl2", "implicit"])
def test_the_estimated_error_is_near_the_true_one(method):
    expected = twin.exact(rate(), U, [1, 9])
    for tolerance in 1e-3, 1e-4:
        solution = rod([1, 9], tolerance=tolerance, method=method, full_output=True)
        error = np.sqrt(np.mean((solution.value - expected) ** 2)) / np.append(expected, U).std()
        assert solution.converged
        assert tolerance / 30 < error < 1.2 * tolerance
        assert abs(solution.residual - error) < tolerance / 2


def test_max_step_sets_the_steps_alone_and_limits_them_beside_a_tolerance():
    def steps(**options):
        return rod([100], p=0.0, full_output=True, **options).cycles

    assert 200 < steps(max_step=0.5) < 210
    assert steps(tolerance=1e-2) < 100 < 200 < steps(tolerance=1e-2, max_step=0.5)


def test_the_steps_are_chosen_under_grad_alone():
    one, zero = (twin.exact(rate(p), U, [3]).sum() for p in (1, 0))
    assert_close(jax.grad(lambda p: rod([3], p).sum())(1.0) / (one - zero), 1, 3e-3)
    assert_close(jax.jacfwd(lambda p: rod([3], p).sum())(1.0) / (one - zero), 1, 3e-3)


def test_memory_grows_as_the_root_of_the_steps(optimised):
    def loss(g):
        return fedjax.simulate(
            jnp.zeros_like(g),
            np.arange(1, 2501),
            diffusivity=fedjax.Harmonic(g),
            source=lambda u, t: 0.01 * u * (1 - u),
            boundary=fedjax.Dirichlet(1),
            observe=lambda u: u[5, :4],
            max_step=1,
        ).sum()

    g = np.float32(random(128, 128))
    assert temporary_bytes(jax.grad(loss), g) <= 160 * g.nbytes
