import jax
import numpy as np
import pytest
import reference as ref
from cases import random
from helpers import assert_close, assert_finite, directional_derivative

import fedjax


@pytest.mark.parametrize(
    ("tensor", "spacing"),
    [
        ([[0.6, -0.3], [-0.3, 0.2]], [1, 0.8]),
        ([[0.5, 0.2, 0], [0.2, 0.4, -0.2], [0, -0.2, 0.3]], [1, 2, 1]),
    ],
)
def test_an_impulse_gets_covariance_two_t_d(tensor, spacing):
    offsets = (np.indices([13] * len(tensor)).T - 6).T
    u = (offsets == 0).all(0)
    result = fedjax.diffuse(u, 1.5, diffusivity=fedjax.Tensor(tensor), spacing=spacing, cycles=1)
    x = offsets.reshape(len(tensor), -1) * np.array(spacing)[:, None]
    assert_close(x * np.ravel(result) @ x.T, 2 * 1.5 * np.array(tensor), 1e-5)


def test_a_checkerboard_is_damped_by_a_diagonal_tensor():
    checkerboard = np.indices((8, 8)).sum(0) % 2 - 0.5
    tensor = fedjax.Tensor([[0.5, 0.5], [0.5, 0.5]])
    assert (
        np.abs(fedjax.diffuse(checkerboard, 20, diffusivity=tensor, boundary="periodic")).max()
        < 1e-3
    )


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (fedjax.EdgeEnhancing, ref.edge_enhancing, {"presmooth": 0, "coupled": False}),
        (fedjax.CoherenceEnhancing, ref.coherence_enhancing, {"presmooth": 0, "integration": 0.3}),
    ],
)
@pytest.mark.slow
def test_volumes_with_colour_and_spacing(ours, theirs, options, x64):
    u, shared = random(3, 4, 3, 2), {"spacing": (1, 0.8, 1.5), "cycles": 1}
    result = fedjax.diffuse(u, 1, diffusivity=ours(0.1, **options), channel_axis=-1, **shared)
    assert_close(result, ref.diffuse(u, 1, theirs(0.1, **options), **shared), 1e-10)


def test_the_gradient_is_right_at_equal_eigenvalues(x64):
    y, x = np.mgrid[-2:3, -2:3]
    bump, step = np.exp(-(x**2 + y**2) / 4)[..., None], random(5, 5, 1)  # Isotropic at its centre.
    options = {"presmooth": 0, "integration": 0.6}

    def expected(u):
        return ref.diffuse(u, 1, ref.coherence_enhancing(0.1, **options), cycles=1)[2, 2, 0]

    def run(u):
        model = fedjax.CoherenceEnhancing(0.1, **options)
        return fedjax.diffuse(u, 1, diffusivity=model, channel_axis=-1, cycles=1)[2, 2, 0]

    assert_close(
        np.sum(jax.grad(run)(bump) * step), directional_derivative(expected, bump, step), 1e-7
    )


def test_coherence_enhancing_smooths_along_stripes_at_any_scale():
    stripes = np.tile(np.sin(np.arange(24) * 0.8), (24, 1))
    noisy = stripes + random(24, 24) - 0.5
    for scale in 1, 65535:
        result = fedjax.diffuse(scale * noisy, 20, diffusivity=fedjax.CoherenceEnhancing()) / scale
        assert_finite(result)
        assert np.std(result - stripes) < np.std(noisy - stripes) / 2
