"""A layer learns whatever it is given, and shows what it has learned."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from flax import nnx
from helpers import assert_close, assert_finite
from layer_cases import NNX, functional, randomised

import fedjax
from fedjax._core.pytree import pytree
from fedjax.nnx import Conductance, Diffusion

X, KEY = np.float32(random(2, 5, 6, 2)), jax.random.key(0)
NUMBERS = "presmooth", "integration", "alpha"


class Mlp(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(1, 1, rngs=nnx.Rngs(0))

    def __call__(self, r):
        return nnx.sigmoid(self.linear(r[..., None])[..., 0])


def with_function(function):
    return fedjax.PeronaMalik(0.3, function=function)


def gradient(apply, tree):
    return jax.jit(jax.grad(lambda tree: jnp.sum(apply(tree, X) ** 3)))(tree)


@pytest.mark.parametrize("build", [Mlp, Conductance])
@pytest.mark.slow
def test_a_module_as_the_function_is_trained(build):
    def by_hand(tree, x):
        model = fedjax.PeronaMalik(
            jnp.exp(tree["log_contrast"]), function=lambda r: g(tree["function"], r)
        )
        options = {"diffusivity": model, "channel_axis": -1, "max_time": 8, "cycles": 2}
        time = 8 * jax.nn.sigmoid(tree["time_logit"])
        return jax.vmap(lambda u: fedjax.diffuse(u, time, **options))(x)

    g, _ = functional(build())
    apply, tree = functional(Diffusion(2, diffusivity=with_function(build()), cycles=2))
    ours = gradient(apply, tree)
    assert all(np.any(leaf) for leaf in jax.tree.leaves(ours["function"]))
    assert_close(ours, gradient(by_hand, tree), 1e-5)


@pytest.mark.slow
def test_linen_has_the_same_tree_and_gradient():
    def options(function):
        model = fedjax.PeronaMalik(0.3, function=function, presmooth=0.6)
        return {"diffusivity": model, "learn": "presmooth", "cycles": 1}

    apply, tree = functional(Diffusion(2, **options(Conductance())))
    module = fedjax.linen.Diffusion(**options(fedjax.linen.Conductance()))
    variables = module.init(KEY, X)
    assert jax.tree.structure(variables["params"]) == jax.tree.structure(tree)
    assert_close(gradient(module.apply, variables), gradient(apply, tree), 1e-6)


@pytest.mark.slow
def test_an_inline_linen_function_is_trained():
    class Network(nn.Module):
        @nn.compact
        def __call__(self, x):
            model = with_function(fedjax.linen.Conductance())
            return fedjax.linen.Diffusion(diffusivity=model, cycles=1)(x)

    slopes = jax.tree.leaves(gradient(Network().apply, Network().init(KEY, X)))
    assert [np.any(leaf) for leaf in slopes] == [True] * 3


def test_a_tree_stored_without_its_function_restores():
    stored = {"log_contrast": np.float32([-1, -2]), "time_logit": np.float32([0, 1])}
    layer = Diffusion(2, diffusivity=with_function(Mlp()), cycles=1)
    nnx.update(layer, stored)
    frozen = Diffusion(2, diffusivity=with_function(Mlp()), cycles=1, frozen="function")
    apply, tree = functional(frozen)
    assert tree.keys() == stored.keys()
    assert_close(apply(stored, X), layer(X), 1e-6)


def test_nothing_that_looks_learnable_is_frozen_in_silence():
    mlp = Mlp()
    for diffusivity, remedy in [
        (with_function(lambda r: mlp(r)), "frozen='function'"),
        (lambda u: mlp(u), "frozen='diffusivity'"),
        (fedjax.PeronaMalik(0.1, presmooth=jnp.array(1.0)), "learn='presmooth'"),
    ]:
        with pytest.warns(UserWarning, match=remedy):
            Diffusion(2, diffusivity=diffusivity)


def test_a_new_model_can_bound_a_number_of_its_own():
    @pytree
    class Floored(fedjax.PeronaMalik):
        floor: float = 0.25

        def upper_bounds(self, spacing):
            return super().upper_bounds(spacing) | {"floor": 0.5}

    layer = Diffusion(2, diffusivity=Floored(0.1), learn="floor")
    assert_close(layer.current_model().floor, 0.25, 1e-6)
    layer.floor_logit[...] = jnp.float32(1e30)
    assert layer.current_model().floor == 0.5


@pytest.mark.slow
def test_further_numbers_start_as_given_are_trained_and_stay_in_range():
    model = fedjax.CoherenceEnhancing(0.05, presmooth=0.7, integration=1.5, alpha=0.1)
    layer = Diffusion(2, diffusivity=model, learn=NUMBERS, cycles=1)
    assert_close([getattr(layer.current_model(), name) for name in NUMBERS], [0.7, 1.5, 0.1], 1e-6)
    apply, tree = functional(layer)
    run = jax.jit(jax.value_and_grad(lambda tree: jnp.sum(apply(tree, X) ** 2)))
    value, slopes = run(tree)
    assert all(slopes[f"{name}_logit"] != 0 for name in NUMBERS)
    assert_close(value, np.sum(Diffusion(2, diffusivity=model, cycles=1)(X) ** 2), 1e-4)
    for seed in range(6):
        value, slopes = run(randomised(tree, [3, 1e30][seed % 2], seed))
        assert_finite(slopes)
        assert value <= np.sum(X**2) * (1 + 1e-5)


@pytest.mark.parametrize("scale", [1, 100, 1e30])
def test_a_conductance_stays_in_range_and_starts_at_one(scale):
    (apply, tree), r = functional(Conductance()), np.float32([0, 1e-9, 0.5, 3, 1e30, np.inf])
    assert_close(apply(tree, r), 1 / (1 + r), 1e-7)
    g = apply(randomised(tree, scale), r)
    assert g[0] == 1
    assert np.all((g >= 0) & (g <= 1))


@pytest.mark.parametrize("name", ["default", "filters"])
@pytest.mark.parametrize("shape", [(2, 1), (2, 2)])
def test_a_time_for_each_sample(name, shape):
    layer, times = NNX[name](), 8 * random(*shape)
    expected = [layer(x, time=time) for x, time in zip(X, times, strict=True)]
    assert_close(jax.jit(lambda t: layer(X, time=t))(times), np.stack(expected), 1e-6)
    assert_close(layer(X[0], time=2.0), layer(X[0]), 1e-6)


@pytest.mark.parametrize("name", NNX)
@pytest.mark.slow
def test_the_diffusivity_that_a_layer_shows_is_the_one_that_it_uses(name):
    layer = NNX[name]()
    layer.cycles = 1
    assert_close(layer(X, diffusivity=layer.current_diffusivity(X)), layer(X), 1e-6)


def test_settings_are_attributes():
    layer = Diffusion(2, cycles=3, boundary="periodic", diffusivity=fedjax.PeronaMalik(0.5))
    assert (layer.cycles, layer.boundary, layer.max_time) == (3, "periodic", 8)
    assert all(word in repr(layer) for word in ("cycles", "periodic", "PeronaMalik"))


@pytest.mark.parametrize("boundary", ["zero", ("periodic", "reflect")])
def test_a_layer_takes_a_tolerance_borders_and_a_mass(boundary):
    shared, mass = {"diffusivity": 0.5, "tolerance": 1e-5, "boundary": boundary}, 1 + random(5, 6)
    expected = fedjax.diffuse(X[1], 2, channel_axis=-1, mass=mass, **shared)
    assert_close(Diffusion(2, **shared)(X, mass=mass)[1], expected, 2e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Diffusion(2, learn="alpha"), "learn names 'alpha'"),
        (lambda: Diffusion(2, diffusivity=fedjax.PeronaMalik(1), learn="presmooth"), "strictly"),
        (lambda: Diffusion(2)(X, time=np.ones(3)), "time has shape"),
        (lambda: Diffusion(2)(X, time=9), "max_time"),
        (lambda: Diffusion(2, tolerance=1e-3)(X), "rkl2"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
