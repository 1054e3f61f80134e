"""A solve that reports convergence is within 1e-3 of the result's range, at every pixel."""

import jax
import numpy as np
import pytest
import reference as ref
import steady_problems
from cases import random
from helpers import assert_close, slow
from jax.experimental import checkify
from scipy import ndimage

import fedjax
from fedjax._backend.packing import GridPacking
from fedjax._space.components import ANCHORED, component_labels
from fedjax._space.stencil import Stencil


@pytest.mark.slow
@pytest.mark.parametrize("shape", dict.fromkeys(steady_problems.SHAPES[:-1]), ids=str)
def test_random_problems_against_scipy(shape, optimised):
    for seed in (seed for seed in range(120) if steady_problems.shape_of(seed) == shape):
        (error,) = steady_problems.errors(seed)
        assert error is not None, seed
        assert error <= 1e-3, seed


@pytest.mark.slow
def test_a_smaller_tolerance_gives_a_smaller_error(optimised):
    errors = np.array(
        [steady_problems.errors(seed, (1e-2, 1e-8)) for seed in range(0, 16, 2)], float
    )
    assert errors.max() <= 1e-3
    assert (errors[:, 1] <= np.maximum(errors[:, 0], 2e-6)).all()
    assert errors[:, 1].max() < errors[:, 0].max() / 10


def test_a_sample_without_fidelity_is_ignored():
    ramp, fidelity = np.linspace(0, 1, 40) * np.ones((40, 1)), np.zeros((40, 40))
    fidelity[:, [0, -1]] = 1e6
    data = np.where(fidelity > 0, ramp, 65535)
    assert_close(fedjax.inpaint(data, ramp >= 0, fidelity=fidelity), ramp, 1e-4)


@pytest.mark.slow
def test_the_goal_is_relative_to_the_result_and_not_to_a_far_value():
    data, fidelity = np.zeros((64, 64)), np.zeros((64, 64))
    fidelity[:, [0, -1]], fidelity[30, 30], data[30, 30] = 1e6, 1e-6, 1e6
    matrix = np.diag(fidelity.ravel()) - ref.Grid(data.shape).isotropic(1)
    expected = np.linalg.solve(matrix, (fidelity * data).ravel()).reshape(data.shape)
    assert_close(
        fedjax.inpaint(data, fidelity > 0, fidelity=fidelity), expected, 1e-3 * np.ptp(expected)
    )


@pytest.mark.slow
def test_two_pixels_behind_weak_links_take_the_mean_of_their_neighbours(optimised):
    step = np.float32(np.arange(128) >= 64) * np.ones((128, 1), np.float32)
    solve = jax.jit(
        lambda known, links: fedjax.inpaint(step, known, diffusivity=fedjax.LinkWeights(links))
    )
    for seed in range(1000):
        rng = np.random.default_rng(seed)
        known, links = rng.random(step.shape) < 0.05, np.ones((128, 128, 2), np.float32)
        i, j = rng.integers(1, 126), rng.integers(61, 66)
        known[i, j : j + 2] = False
        links[i - 1 : i + 1, j : j + 2, 0] = links[i, [j - 1, j + 1], 1] = 1e-4
        v = np.asarray(solve(known, links))
        around = v[[i - 1, i + 1], j : j + 2].sum() + v[i, [j - 1, j + 2]].sum()
        assert abs(v[i, j] - around / 6) < 1e-3, seed


@pytest.mark.slow
@pytest.mark.parametrize("fidelity", [None, 1e4])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.usefixtures("needs_float64")
def test_a_nonlinear_solve_does_not_stop_early(seed, fidelity, optimised):
    rng = np.random.default_rng(seed)
    u = (np.arange(30) >= 15) + 0.05 * rng.normal(size=(24, 30))
    known = rng.random(u.shape) < 0.1
    model = fedjax.PeronaMalik(0.02, function="charbonnier", gradient="directional")

    def solve(tolerance):
        return np.asarray(
            fedjax.inpaint(u, known, diffusivity=model, fidelity=fidelity, tolerance=tolerance)
        )

    with jax.enable_x64():
        expected = solve(1e-11)
    # The energy is convex, so the one state that balances is the solution.
    flow = ref.perona_malik(0.02, "charbonnier", gradient="directional")(
        ref.Grid(u.shape), expected
    )[0]
    assert abs((flow @ expected.ravel())[~known.ravel()]).max() < 1e-10
    default, tight = (abs(solve(tolerance) - expected).max() for tolerance in (None, 1e-6))
    assert default < 1e-3
    assert tight < min(1e-4, max(default, 2e-5))


def test_the_layer_treats_samples_without_trust_as_unknown_and_checkify_can_trace_it():
    layer, x = fedjax.nnx.Inpaint(1), np.float32(random(2, 5, 6, 1))
    checked = jax.jit(checkify.checkify(lambda c: layer(x, x > 0.5, guide=x, fidelity=c)))
    error, result = checked(0.0)
    assert error.get() is None
    assert_close(result, 0 * x, 0)
    assert "fidelity must" in checked(-1.0)[0].get()


@pytest.mark.parametrize("share", [0.6, slow(0.95)])
def test_components_match_scipy(share):
    inside = np.random.default_rng(0).random((1, 60, 70)) < share
    packing = GridPacking((60, 70), (False, False), False)
    weights = tuple(1.0 * (inside & packing.shift(inside, o)) for o in ((1, 0), (0, 1)))
    anchors = ~inside | (np.random.default_rng(1).random(inside.shape) < 0.001)
    labels = np.asarray(
        jax.jit(component_labels)(Stencil(weights, ((1, 0), (0, 1)), packing), anchors)
    )
    parts, _ = ndimage.label(inside)
    first = ndimage.minimum(np.arange(4200).reshape(parts.shape), parts, parts)
    assert_close(labels, np.where(np.isin(parts, parts[anchors]), ANCHORED, first), 0)
