"""Layers under JAX's own checks and settings, and at an accelerator's default precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import random
from flax import nnx
from helpers import assert_close
from jax.experimental import checkify

import fedjax

X = np.float32(random(5, 6, 1))


@pytest.mark.parametrize("cycles", [2, pytest.param(14, marks=pytest.mark.slow)])
def test_a_gradient_passes_the_index_checks(cycles):
    gradient = jax.grad(lambda x: fedjax.nnx.Diffusion(1, cycles=cycles, max_time=1)(x).var())
    error, _ = jax.jit(checkify.checkify(gradient, checkify.index_checks))(X)
    assert error.get() is None


def rotated(dtype, least):
    """R diag(1, least) Rᵀ in float32, from factors that were rounded to `dtype`."""
    angle = 7 * X[..., 0]
    cos, sin = np.cos(angle), np.sin(angle)
    rotation = np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)

    def rounded(factor):
        return np.float32(np.asarray(factor).astype(dtype))

    left = rounded(rotation) @ rounded(np.diag([1, least]))
    return rounded(left) @ rounded(rotation).swapaxes(-1, -2)


@jax.jit
def diffused(field, x=X):
    return fedjax.nnx.Diffusion(1, cycles=1)(x, diffusivity=fedjax.Tensor(field))


# TF32 has the digits of float16.
@pytest.mark.parametrize(("dtype", "error"), [(jnp.bfloat16, 1e-2), (jnp.float16, 1e-3)])
@pytest.mark.parametrize("least", [0.1, 0])
def test_a_tensor_survives_an_accelerators_matrix_product(dtype, error, least):
    field = rotated(dtype, least)
    assert np.linalg.eigvalsh(field).max() > 1.0003
    assert_close(diffused(field), diffused(rotated(np.float32, least)), error)
    assert_close(diffused.__wrapped__(field), diffused(field), 1e-5)
    assert np.isnan(diffused(1.03 * field)).all()
    with pytest.raises(ValueError, match="eigenvalues"):
        diffused.__wrapped__(field - np.float32(0.13 * np.eye(2)))


def test_such_a_tensor_leaves_a_long_cycle_stable():
    zigzag = np.float32(np.indices((4, 4)).sum(0) % 2 * 2 - 1)
    tensor = fedjax.Tensor(np.float32(1.005 * np.eye(2)))
    result = fedjax.diffuse(zigzag, 1e4, diffusivity=tensor, cycles=1, boundary="periodic")
    assert np.abs(result).max() <= 1


@pytest.mark.parametrize("nested", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_functions_that_differ_in_a_scoped_setting_get_their_own_programs(nested):
    def noise(partitionable):
        def draw(image):
            with jax.threefry_partitionable(partitionable):
                return jax.random.uniform(jax.random.key(0), image.shape)

        return jax.jit(draw) if nested else draw

    layer = fedjax.nnx.Diffusion(1, cycles=1, rngs=nnx.Rngs(0))
    for partitionable in (True, False):
        function = noise(partitionable)
        assert_close(layer(X, diffusivity=function), layer(X, diffusivity=function(X)), 1e-6)
