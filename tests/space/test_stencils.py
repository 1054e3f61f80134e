"""What the sharp and the nonnegative tensor stencils promise."""

import jax
import numpy as np
import pytest
import reference as ref
from cases import random
from helpers import assert_close

import fedjax

ANGLES = np.radians(np.arange(0, 180, 7.5))


def along(angle):
    direction = np.array([-np.sin(angle), np.cos(angle)])
    return np.outer(direction, direction)


def amplitudes(diffusivity):
    """What is left of stripes of period 6 at each angle."""
    y, x = np.indices((72, 72))
    stripes = [0.5 * np.cos((y * np.cos(a) + x * np.sin(a)) * np.pi / 3) for a in ANGLES]
    run = jax.vmap(lambda u, tensor: fedjax.diffuse(u, 20, diffusivity=diffusivity(tensor)))
    before, after = np.stack(stripes), run(np.stack(stripes), np.stack([*map(along, ANGLES)]))
    before, after = before[:, 24:48, 24:48], after[:, 24:48, 24:48]
    return np.sum(before * after, (1, 2)) / np.sum(before**2, (1, 2))


@pytest.mark.slow
def test_coherence_enhancing_keeps_stripes_at_every_angle(optimised):
    assert amplitudes(lambda _: fedjax.CoherenceEnhancing()).min() >= 0.9
    assert amplitudes(lambda _: fedjax.CoherenceEnhancing(stencil="compact")).min() < 0.3


@pytest.mark.slow
def test_a_sharp_tensor_keeps_stripes_and_damps_a_checkerboard(optimised):
    def diffuse(tensor):
        return fedjax.diffuse(checkerboard, 20, diffusivity=sharp(tensor), boundary="periodic")

    def sharp(tensor):
        return fedjax.Tensor(tensor, stencil="sharp")

    checkerboard = 2.0 * (np.indices((8, 8)).sum(0) % 2) - 1
    assert amplitudes(sharp).min() >= 0.9
    assert np.abs(jax.vmap(diffuse)(np.stack([*map(along, ANGLES)]))).max() < 0.1


def test_the_nonnegative_stencil_keeps_a_mask_within_its_range():
    def overshoot(stencil):
        model = fedjax.EdgeEnhancing(0.02, stencil=stencil)
        result = fedjax.diffuse(mask, 5, diffusivity=model, cycles=40)
        return max(-result.min(), result.max() - 1)

    mask = np.hypot(*(np.indices((28, 28)) - 13.3)) < 8
    assert overshoot("nonnegative") < 1e-3 < 0.01 < overshoot("compact")


def extreme_tensors(shape):
    """Random directions, with each eigenvalue 0 or 1."""
    rng, ndim = np.random.default_rng(0), len(shape)
    vectors = np.linalg.qr(rng.normal(size=(*shape, ndim, ndim)))[0]
    return vectors * rng.integers(2, size=(*shape, 1, ndim)) @ vectors.swapaxes(-1, -2)


@pytest.mark.slow
@pytest.mark.parametrize("stencil", ["compact", "sharp", "nonnegative"])
@pytest.mark.parametrize(
    ("shape", "spacing", "boundary"),
    [((5, 6), (1, 0.3), "reflect"), ((4, 6), 1, "periodic"), ((4, 4, 3), (1, 2, 0.5), "reflect")],
)
def test_the_matrix_is_symmetric_and_negative_semidefinite(stencil, shape, spacing, boundary, x64):
    field, valid = extreme_tensors(shape), np.arange(np.prod(shape)).reshape(shape) != 1
    grid = ref.Grid(shape, spacing, boundary == "periodic", valid)
    basis = np.eye(grid.size).reshape(-1, *shape)
    options = {"spacing": spacing, "boundary": boundary, "channel_axis": 0, "cycles": 1}
    options |= {"diffusivity": fedjax.Tensor(field, stencil=stencil), "valid": valid}
    matrix = (np.asarray(fedjax.diffuse(basis, 1e-3, **options)) - basis) / 1e-3
    matrix = matrix.reshape(grid.size, -1)
    assert_close((matrix, matrix), (matrix.T, grid.tensor(field, stencil)), 1e-10)
    assert np.linalg.eigvalsh(matrix).max() < 1e-10
    assert stencil != "nonnegative" or (matrix - np.diag(np.diag(matrix))).min() > -1e-10
    # A long cycle would blow up if the step limit did not hold.
    u = random(1, *shape) - 0.5
    assert np.linalg.norm(fedjax.diffuse(u, 1e3, **options)) < np.linalg.norm(u)


def test_a_predictor_names_its_stencil():
    module = fedjax.linen.ConvPredictor(output="tensor", stencil="sharp")
    tensor, _ = jax.eval_shape(module.init_with_output, jax.random.key(0), random(5, 6, 1))
    assert tensor.stencil == "sharp"
