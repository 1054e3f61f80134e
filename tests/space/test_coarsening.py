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


@pytest.mark.parametrize(
    ("axis", "periodic", "width"), [(0, False, 6), (1, False, 14), (1, True, 12), (1, True, 9)]
)
def test_the_coarse_stencil_is_the_galerkin_product_for_any_links(axis, periodic, width, x64):
    packing = GridPacking((9, width), (False, periodic), False)
    offsets = tuple(o for o in itertools.product((-1, 0, 1), repeat=2) if o > (0, 0))

    @jax.jit
    def both(weights, decay):
        inside = [packing.shift(jnp.ones_like(decay), offset) for offset in offsets]
        fine = Stencil(tuple(weights * jnp.stack(inside)), offsets, packing, decay)
        interpolation, coarse = coarsened(fine, axis, PORTABLE)
        v = jnp.asarray(random(*coarse.decay.shape))
        return coarse(v), interpolation.restrict(fine(interpolation.prolong(v)))

    assert_close(*both(random(4, 1, 9, width) - 0.5, random(1, 9, width) - 0.5), 1e-12)
