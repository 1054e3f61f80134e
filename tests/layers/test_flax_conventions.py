"""Flax's usual arguments and its kinds of variables, and a predictor with huge parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from flax import nnx
from helpers import assert_close

import fedjax

X = np.float32(random(5, 6, 1))


def test_a_predictor_takes_a_dtype_and_initializers():
    zeros, ones = jax.nn.initializers.zeros, jax.nn.initializers.ones
    options = {"dtype": jnp.bfloat16, "kernel_init": zeros, "bias_init": ones}
    from_nnx = fedjax.nnx.ConvPredictor(1, rngs=nnx.Rngs(0), **options)(X)
    from_linen, _ = fedjax.linen.ConvPredictor(**options).init_with_output(jax.random.key(0), X)
    for g in (from_nnx, from_linen):
        assert g.dtype == jnp.bfloat16
        assert_close(np.float32(g), np.full(X.shape, 1 / (1 + np.exp(-1))), 4e-3)


def test_a_conductance_takes_a_dtype():
    from_linen, _ = fedjax.linen.Conductance(dtype="float16").init_with_output(jax.random.key(0), X)
    assert from_linen.dtype == fedjax.nnx.Conductance(dtype="float16")(X).dtype == np.float16


@pytest.mark.slow
@pytest.mark.parametrize("output", ["scalar", "links", "tensor"])
def test_huge_parameters_give_moderate_gradients(output):
    predictor = fedjax.nnx.ConvPredictor(1, output=output, rngs=nnx.Rngs(0))
    graphdef, state = nnx.split(fedjax.nnx.Diffusion(1, diffusivity=predictor, cycles=1))
    gradient = jax.jit(jax.grad(lambda state, x: nnx.merge(graphdef, state)(x).var(), (0, 1)))
    for scale in (1e3, 1e6, 1e12, 1e15, 1e20, 1e30, 1e37):
        huge = jax.tree.map(lambda p, scale=scale: scale * p if p.ndim > 1 else p, state)
        for leaf in jax.tree.leaves(gradient(huge, X)):
            assert np.abs(leaf).max() < 10, scale


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{"hijax": True}, {"ref": True}], ids=str)
def test_a_layer_takes_a_submodule_of_mutable_variables(kind):
    def run():
        predictor = fedjax.nnx.ConvPredictor(1, rngs=nnx.Rngs(0))
        model = fedjax.PeronaMalik(0.3, function=fedjax.nnx.Conductance())
        layers = [fedjax.nnx.Diffusion(1, diffusivity=g, cycles=1) for g in (predictor, model)]
        return [jax.value_and_grad(lambda x, f=layer: f(x).var())(X) for layer in layers]

    with nnx.var_defaults(**kind):
        results = run()
    assert_close(results, run(), 1e-6)


def test_a_function_of_hijax_variables_is_refused_with_a_remedy():
    module = nnx.with_vars(fedjax.nnx.Conductance(), hijax=True)
    with pytest.raises(TypeError, match="with_vars"):
        fedjax.diffuse(X[..., 0], 1, diffusivity=module)
    fedjax.diffuse(X[..., 0], 1, diffusivity=nnx.with_vars(module, hijax=False), cycles=1)
