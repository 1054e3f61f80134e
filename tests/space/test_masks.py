import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from cases import GUIDE, MASK, random
from helpers import assert_close, assert_finite

import fedjax

U = random(5, 6).astype(np.float32)


def estimated(u, _):
    return {"diffusivity": fedjax.PeronaMalik(fedjax.estimate_contrast(u, valid=MASK), presmooth=1)}


OPTIONS = {
    "estimated contrast": estimated,
    "arrays": lambda _, p: {"diffusivity": p, "source": p, "fidelity": p, "max_fidelity": 1},
    "guide": lambda _, p: {"guide": p, "diffusivity": fedjax.EdgeEnhancing(0.1)},
    "links": lambda _, p: {"diffusivity": fedjax.LinkWeights(jnp.stack([p, p], -1))},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_nothing_leaks_out_of_invalid_pixels(options):
    @jax.jit
    def results(filler):
        def run(u, p):
            return fedjax.diffuse(u, 2, valid=MASK, cycles=1, **options(u, p))

        value, pull_back = jax.vjp(run, *(jnp.where(MASK, x, filler) for x in (U, 1 - U)))
        return value, pull_back(MASK * U)

    (value, gradients), (other_value, other_gradients) = jax.device_get(
        [results(np.nan), results(0.5)]
    )
    assert np.isnan(value[~MASK]).all()
    assert_close((value[MASK], gradients), (other_value[MASK], other_gradients), 0)
    assert not any(gradient[~MASK].any() for gradient in gradients)


def test_concrete_nan_is_allowed_at_invalid_pixels():
    holed = np.where(MASK, U, np.nan)
    result = np.asarray(fedjax.diffuse(holed, 2, valid=MASK, diffusivity=holed))
    assert_finite(result[MASK])
    assert_close(result[MASK].sum(), U[MASK].sum(), 1e-5)


def test_each_channel_may_have_its_own_mask():
    valid = np.stack([MASK, ~MASK, MASK], -1)
    result = fedjax.diffuse(GUIDE, 1, valid=valid, channel_axis=-1)
    apart = [ref.diffuse(GUIDE[..., c, None], 1, valid=valid[..., c]) for c in range(3)]
    assert_close(result, np.concatenate(apart, -1), 1e-5)


def test_fixed_pixels_keep_their_exact_values_and_feed_the_rest():
    result = np.asarray(fedjax.diffuse([0.1, 0, 0, 0.7], 100, fixed=[True, False, False, True]))
    assert np.array_equal(result[[0, 3]], np.float32([0.1, 0.7]))
    assert_close(result, np.array([0.1, 0.3, 0.5, 0.7]), 1e-5)


def test_fidelity_reaches_its_steady_state():
    soft_mask, matrix = 5 * U, ref.Grid(U.shape).isotropic(1)
    expected = np.linalg.solve(np.diag(soft_mask.ravel()) - matrix, (soft_mask * MASK).ravel())
    result = fedjax.diffuse(U, 100, fidelity=soft_mask, target=MASK)
    assert_close(result, expected.reshape(U.shape), 1e-5)
