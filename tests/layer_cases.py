"""Every kind of layer, built alike in NNX and Linen."""

import functools

import jax
import numpy as np
from flax import nnx

import fedjax

FEATURES = 2


def _layers(diffusion, filter_diffusion, predictor):
    def predicted(output):
        return diffusion(diffusivity=predictor(output=output, hidden=4, depth=1), cycles=2)

    return {
        "default": diffusion,
        "scalar": functools.partial(predicted, "scalar"),
        "links": functools.partial(predicted, "links"),
        "tensor": functools.partial(predicted, "tensor"),
        "filters": functools.partial(filter_diffusion, kernel_size=3, filters=4),
    }


def _sized(module):
    return lambda **options: module(FEATURES, rngs=nnx.Rngs(0), **options)


NNX = _layers(
    *map(_sized, (fedjax.nnx.Diffusion, fedjax.nnx.FilterDiffusion, fedjax.nnx.ConvPredictor))
)
LINEN = _layers(fedjax.linen.Diffusion, fedjax.linen.FilterDiffusion, fedjax.linen.ConvPredictor)


def functional(layer):
    """An NNX layer as `apply(parameters, x, **options)`, and its parameters as a plain tree."""
    graph, state = nnx.split(layer)
    return lambda tree, x, **options: nnx.merge(graph, tree)(x, **options), nnx.to_pure_dict(state)


def randomised(tree, scale, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(0, scale, leaf.shape).astype(leaf.dtype), tree)
