"""A Python loop over calls compiles once, and keeps a bounded number of programs."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from helpers import assert_close, compilations
from jax.extend.backend import get_backend

import fedjax
from fedjax._equation import compilation
from fedjax._equation.closure import Closure

U = np.float32(random(5, 6))
MODEL = fedjax.PeronaMalik(0.3, presmooth=1.0)


def edge(p):
    return lambda r: 1 / (1 + jax.nn.relu(p * r))


DIFFUSIVITIES = {
    "a model's method": lambda p: lambda x: p * MODEL.diffusivity(x),
    "under vmap": lambda p: lambda x: p * jax.vmap(MODEL.diffusivity)(x),
    "relu": edge,
    "relu as an edge function": lambda p: fedjax.PeronaMalik(0.3, function=edge(p)),
    "a returned model": lambda p: lambda x: fedjax.PeronaMalik(0.3, function=edge(p)),
}


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "grad"])
@pytest.mark.parametrize("diffusivity", DIFFUSIVITIES.values(), ids=DIFFUSIVITIES)
def test_a_later_call_compiles_nothing(diffusivity, transform):
    call = transform(lambda p: fedjax.diffuse(U, 1, diffusivity=diffusivity(p), cycles=1).var())
    first, second = jnp.float32(0.5), jnp.float32(0.6)
    call(first)
    with compilations() as seen:
        call(second)
    assert not seen


def test_functions_that_differ_only_in_their_second_derivative_stay_apart():
    apply = jax.jit(lambda closure: closure(1.0))

    def loss(p, sign):
        slope, square = jax.custom_jvp(lambda x: 2 * x), jax.custom_jvp(lambda x: x * x)
        slope.defjvps(lambda tangent, *_: 2 * sign * tangent)
        square.defjvps(lambda tangent, _, x: slope(x) * tangent)
        return apply(Closure.trace("f", lambda x: square(p * x), p))

    assert [jax.hessian(loss)(1.0, sign) for sign in (1, -1)] == [2, -2]


def test_rules_that_close_over_different_arrays_stay_apart():
    apply = jax.jit(lambda closure: closure(1.0))

    def loss(p, weights):
        scaled = jax.custom_jvp(lambda x: x)
        scaled.defjvps(lambda tangent, *_: weights.sum() * tangent)
        return apply(Closure.trace("f", lambda x: scaled(p * x), p))

    assert [jax.grad(loss)(1.0, jnp.full(2, w)) for w in (1.0, 2.0)] == [2, 4]


def test_old_programs_are_freed(monkeypatch):
    monkeypatch.setattr(compilation, "MAX_PROGRAMS", 2)
    apply = compilation.bounded_jit(lambda closure: closure(U))
    counts = []
    for c in range(6):
        assert_close(apply(Closure.trace("f", lambda x, c=c: c * x, U)), c * U, 1e-6)
        gc.collect()
        counts.append(len(get_backend().live_executables()))
    assert counts[-1] <= counts[1]
