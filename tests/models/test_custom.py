"""Users' own models, models as other libraries' pytrees, and what a model shows."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import MASK, gram, random
from flax import nnx
from helpers import assert_close, slow

import fedjax

U = np.float32(random(5, 6, 2))
FIELDS = {
    "array": lambda g: g,
    "links": lambda g: fedjax.LinkWeights(jnp.stack([g, 1 - g], -1)),
    "tensor": lambda g: fedjax.Tensor(g[..., None, None] * gram(random(1, 1, 2, 2))),
}


@dataclasses.dataclass
class Shade(fedjax.Model):
    contrast: float
    kind: str = "array"

    def diffusivity(self, image):
        return FIELDS[self.kind](jnp.exp(-image[..., 0] / jnp.mean(self.contrast)))


def run(model, **options):
    return fedjax.diffuse(U, 2, diffusivity=model, channel_axis=-1, cycles=2, **options)


@pytest.mark.parametrize("kind", FIELDS)
@pytest.mark.slow
def test_a_model_acts_as_its_method_in_functions_and_layers(kind):
    def by_function(contrast):
        return run(lambda u: FIELDS[kind](jnp.exp(-u[..., 0] / contrast)), max_time=8)

    value, slope = jax.jit(jax.value_and_grad(lambda m: run(m, max_time=8).var()))(Shade(0.5, kind))
    assert_close((value, slope), jax.value_and_grad(lambda c: by_function(c).var())(0.5), 1e-6)
    layer = fedjax.nnx.Diffusion(2, diffusivity=Shade(0.5, kind), cycles=2)
    assert_close(layer(np.stack([U, U]))[1], run(Shade(0.5, kind), max_time=8), 1e-3)
    assert "log_contrast" in nnx.state(layer)


def test_equinox_trains_a_module_in_the_function():
    class Edge(eqx.Module):
        mlp: eqx.nn.MLP

        def __call__(self, r):
            return jnp.vectorize(self.mlp)(r)

    mlp = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(0))
    model = fedjax.PeronaMalik(jnp.array(0.3), function=Edge(mlp))
    slopes = eqx.filter_jit(eqx.filter_grad(lambda model: run(model).var()))(model)
    assert [np.any(leaf) for leaf in jax.tree.leaves(slopes)] == [True] * 5
    assert eqx.apply_updates(model, slopes).contrast != model.contrast


def test_a_model_may_be_an_equinox_module():
    class Own(eqx.Module, fedjax.Model):
        contrast: jax.Array

        def diffusivity(self, image):
            return jnp.exp(-image[..., 0] / self.contrast)

    assert_close(eqx.filter_jit(run)(Own(jnp.array(0.5))), run(Shade(0.5)), 1e-6)


@pytest.mark.parametrize(
    "model",
    [
        slow(fedjax.PeronaMalik(0.2, presmooth=0.5)),
        fedjax.PeronaMalik(0.2, gradient="directional", coupled=False),
        fedjax.EdgeEnhancing(0.2, stencil="nonnegative"),
        slow(fedjax.CoherenceEnhancing(0.05, integration=1)),
    ],
)
def test_the_diffusivity_that_a_model_shows_is_the_one_that_it_uses(model):
    options = {"channel_axis": -1, "valid": MASK, "spacing": (1, 2)}
    results = [
        fedjax.diffuse(U, 1, diffusivity=given, cycles=1, **options)
        for given in (model.diffusivity(U, **options), model)
    ]
    assert_close(*results, 1e-6)
