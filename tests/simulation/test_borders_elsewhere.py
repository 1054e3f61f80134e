"""Borders and `Harmonic` in `scale_space` and in the layers."""

import pickle

import jax
import numpy as np
import pytest
import reference_simulation as twin
from cases import random
from flax import nnx
from helpers import assert_close

import fedjax
from fedjax import Dirichlet, Harmonic, Neumann, Robin

pytestmark = pytest.mark.slow
X, G, SIDE = random(3, 5, 6, 2), random(5, 6), random(6)
BOUNDARY = [(Dirichlet(SIDE), Neumann(0.2)), Robin(2.0, np.array([0.0, 1.0]))]
BORDERS = {(0, 0): twin.dirichlet(SIDE[:, None]), (0, -1): twin.neumann(0.2)}
BORDERS |= dict.fromkeys([(1, 0), (1, -1)], twin.robin(2.0, np.array([0.0, 1.0])))


def rate(u):
    return twin.equation(u, G, harmonic=True, borders=BORDERS)


def test_scale_space():
    options = {"diffusivity": Harmonic(G), "boundary": BOUNDARY, "channel_axis": -1}
    levels = fedjax.scale_space(X[0], [1, 3], tolerance=1e-5, **options)
    assert_close(levels, twin.exact(rate(X[0]), X[0], [1, 3]), 3e-5)


def test_both_layers_on_a_batch_after_pickling_and_under_jit():
    options = {"boundary": BOUNDARY, "diffusivity": Harmonic(G), "time": 1.0, "tolerance": 1e-5}
    expected = np.concatenate([twin.exact(rate(x), x, [1]) for x in X])
    layer = fedjax.nnx.Diffusion(2, **options)
    for copy in layer, pickle.loads(pickle.dumps(layer)):
        assert_close(nnx.jit(lambda layer, x: layer(x))(copy, X), expected, 3e-5)
    module = pickle.loads(pickle.dumps(fedjax.linen.Diffusion(**options)))
    assert_close(jax.jit(module.apply)(module.init(jax.random.key(0), X), X), expected, 3e-5)


def test_a_predictor_may_return_harmonic():
    def run(g):
        layer = fedjax.nnx.Diffusion(2, diffusivity=g, boundary=BOUNDARY, time=1.0, method="rkl2")
        return nnx.jit(lambda layer, x: layer(x))(layer, X)

    assert_close(run(lambda x: Harmonic(0 * x[..., 0] + G[None])), run(Harmonic(G)), 1e-5)


def test_a_layer_refuses_what_its_borders_cannot_do():
    with pytest.raises(ValueError, match="along the axes"):
        fedjax.nnx.FilterDiffusion(2, boundary=Dirichlet(0), rngs=nnx.Rngs(0))(X)
    with pytest.raises(TypeError, match="simulate"):
        fedjax.nnx.Diffusion(2, boundary=Dirichlet(lambda t: t))(X)
