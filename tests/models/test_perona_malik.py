import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from cases import random
from helpers import assert_close, directional_derivative

import fedjax


@pytest.mark.parametrize("function", ref.CONDUCTANCES)
@pytest.mark.parametrize("gradient", ["magnitude", "directional"])
def test_each_function_matches_the_reference(function, gradient, x64):
    u, options = random(12, 2), {"function": function, "gradient": gradient}
    result = fedjax.diffuse(u, 3, diffusivity=fedjax.PeronaMalik(0.3, **options), channel_axis=1)
    assert_close(result, ref.diffuse(u, 3, ref.perona_malik(0.3, **options)), 1e-10)


def test_presmoothing_can_be_learned(x64):
    def expected(sigma):
        return ref.diffuse(random(12, 1), 2, ref.perona_malik(0.1, presmooth=sigma), cycles=1)[0, 0]

    def run(sigma):
        model = fedjax.PeronaMalik(0.1, presmooth=sigma)
        return fedjax.diffuse(random(12, 1)[:, 0], 2, diffusivity=model, cycles=1)[0]

    slope = directional_derivative(expected, 1.3, 1)
    assert_close(jax.value_and_grad(run)(jnp.asarray(1.3)), (expected(1.3), slope), 1e-8)


def test_a_guide_may_have_other_channels_than_a_contrast_per_channel():
    u, guide, contrasts = random(9, 2), random(9, 3), [0.2, 0.5]
    model = fedjax.PeronaMalik(contrasts, coupled=False)
    apart = [ref.diffuse(u[:, [c]], 2, ref.perona_malik(contrasts[c]), guide=guide) for c in (0, 1)]
    result = fedjax.diffuse(u, 2, diffusivity=model, guide=guide, channel_axis=1)
    assert_close(result, np.concatenate(apart, 1), 1e-5)
