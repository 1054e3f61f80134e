import itertools

import jax
import jax.numpy as jnp
import pytest
from cases import random
from helpers import assert_close

from fedjax._backend.backend import PORTABLE
from fedjax._backend.packing import GridPacking
from fedjax._space.coarsening import coarsened
from fedjax._space.stencil import Stencil


@pytest.mark.parametrize(("axis", "periodic"), [(0, False), (1, False), (1, True)])
def test_the_coarse_stencil_is_the_galerkin_product_for_links_of_any_sign(axis, periodic, x64):
    packing = GridPacking((5, 6), (False, periodic), False)
    offsets = tuple(o for o in itertools.product((-1, 0, 1), repeat=2) if o > (0, 0))

    @jax.jit
    def both(weights, decay):
        inside = [packing.shift(jnp.ones_like(decay), offset) for offset in offsets]
        fine = Stencil(tuple(weights * jnp.stack(inside)), offsets, packing, decay)
        interpolation, coarse = coarsened(fine, axis, PORTABLE)
        v = jnp.asarray(random(*coarse.decay.shape))
        return coarse(v), interpolation.restrict(fine(interpolation.prolong(v)))

    assert_close(*both(random(4, 1, 5, 6) - 0.5, random(1, 5, 6) - 0.5), 1e-12)
