"""What "Safety" in docs/layers.md says beyond the plain 2-norm."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import random
from flax import nnx

import fedjax


def test_a_random_walk_keeps_the_norm_weighted_by_degrees():
    star = fedjax.GraphLaplacian([[0, i] for i in range(1, 17)], normalize="random_walk")
    x, degrees = np.eye(17, 1, dtype=np.float32), np.r_[16, np.ones(16)]
    result = fedjax.nnx.GraphDiffusion(1, time=7.0)(x, star)
    np.testing.assert_allclose(result, 0.5, atol=1e-2)
    assert np.linalg.norm(result) > 2
    assert degrees @ result**2 <= degrees @ x**2


def test_masses_weigh_the_norm():
    x, mass = np.eye(9, 1, dtype=np.float32), np.float32([100] + [1] * 8)
    result = fedjax.nnx.Diffusion(1, ndim=1, diffusivity=1.0)(x, mass=mass[:, None])
    assert np.linalg.norm(result) > 1
    assert mass @ result**2 <= mass @ x**2


def test_one_nan_sample_reaches_the_shared_gradients_unless_it_is_marked():
    layer, x = fedjax.nnx.Diffusion(1, ndim=1), random(2, 6, 1).astype(np.float32)
    x[1, 2] = np.nan

    @nnx.jit
    def first_sample(layer, x, valid):
        return nnx.value_and_grad(lambda layer: layer(x, valid=valid)[0].var())(layer)

    loss, gradients = first_sample(layer, x, np.ones(x.shape, bool))
    assert np.isfinite(loss)
    assert np.isnan(gradients["time_logit"][...]).all()
    assert np.isfinite(first_sample(layer, x, np.isfinite(x))[1]["time_logit"][...]).all()


def test_weight_decay_pulls_the_time_to_half_its_bound():
    layer = fedjax.nnx.Diffusion(1, max_time=10.0)
    optimizer = nnx.Optimizer(layer, optax.adamw(1.0, weight_decay=0.9), wrt=nnx.Param)
    for _ in range(6):
        optimizer.update(layer, nnx.grad(lambda layer: jnp.zeros(()))(layer))
    assert layer.current_time()[0] == pytest.approx(5, rel=1e-4)
    assert layer.current_contrast()[0] == pytest.approx(1, rel=1e-4)
