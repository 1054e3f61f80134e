"""The stencil of a grid with half as many pixels along one axis, for multigrid.

The coarse grid keeps the even pixels. An interpolation P gives each odd pixel a weighted mean of
the two beside it, and the coarse operator is the Galerkin product Pᵀ A P. The weights follow the
links, as in Dendy's black-box multigrid, so nothing is interpolated across an edge that diffusion
cannot cross.

Arrays here have the axes (channel, *spatial), and links reach one pixel along each axis.
"""

import collections
import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.fusion import FusionControl
from fedjax._backend.packing import GridPacking, opposite
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import replaced
from fedjax._core.types import Offset
from fedjax._space.stencil import Stencil


class Interpolation(NamedTuple):
    """P: fine[2j] = coarse[j], and fine[2j + 1] = before[j] · coarse[j] + after[j] · coarse[j + 1].

    Attributes:
        axis: The spatial axis along which j counts.
        size: The fine grid's length along it.
        packing: The coarse grid's.
    """

    before: Array
    after: Array
    axis: int
    size: int
    packing: GridPacking

    def prolong(self, coarse: Array) -> Array:
        """P · coarse."""
        odd = self.before * coarse + self.after * self._shift(coarse, 1)
        place = self.axis + 1
        shape = (*odd.shape[:place], 2 * odd.shape[place], *odd.shape[place + 1 :])
        fine = jnp.stack([coarse, odd], place + 1).reshape(shape)
        return lax.slice_in_dim(fine, 0, self.size, axis=place)

    def restrict(self, fine: Array) -> Array:
        """Pᵀ · fine."""
        even, odd = _even_and_odd(fine, self.axis)
        return even + self.before * odd + self._shift(self.after * odd, -1)

    def _shift(self, array: Array, step: int) -> Array:
        return self.packing.shift(array, _with_step((0,) * (array.ndim - 1), self.axis, step))


def can_coarsen(packing: GridPacking, axis: int) -> bool:
    """On a periodic axis of odd length, even and odd pixels would not alternate."""
    return not (packing.periodic[axis] and packing.shape[axis] % 2)


def coarsened(stencil: Stencil, axis: int, backend: FusionControl) -> tuple[Interpolation, Stencil]:
    """P and Pᵀ A P, for a stencil that is not packed and has a decay."""
    decay = stencil.decay
    assert decay is not None
    fine = dataclasses.replace(stencil.packing, backend=backend)
    stencil = replaced(stencil, packing=fine)

    def materialize(arrays: Iterable[Array]) -> tuple[Array, ...]:
        """Written to memory by one kernel, as each takes far longer to compile than to run."""
        return jnp.unstack(backend.materialize(jnp.stack(list(arrays))))

    shape = _with_step(fine.shape, axis, (fine.shape[axis] + 1) // 2)
    packing, centre = dataclasses.replace(fine, shape=shape), (0,) * len(shape)

    # entries[offset][parity] is A[p, p + offset], for the even and for the odd pixels p.
    links = dict(stencil.links)
    links |= {opposite(offset): fine.shift(w, opposite(offset)) for offset, w in stencil.links}
    rows = {**links, centre: -decay - sum_of(links.values())}
    stored = zip(rows, materialize(rows.values()), strict=True)
    entries = {offset: _even_and_odd(x, axis) for offset, x in stored}

    # An odd pixel takes the value at which A v = 0 there, if v is constant across the axis.
    def pull(step: int) -> Array:
        total = sum_of(entries[offset][1] for offset in links if offset[axis] == step)
        return jnp.maximum(total, 0)

    _, odd_decay = _even_and_odd(decay, axis)
    # The floor gives a pixel without any pull the weights 0, 0 and `lost` = 1.
    pulls = pull(-1), pull(1), jnp.maximum(odd_decay, jnp.finfo(odd_decay.dtype).tiny ** 0.8)
    total = sum_of(pulls)
    before, after, lost = materialize(x / total for x in pulls)
    interpolation = Interpolation(before, after, axis, fine.shape[axis], packing)

    # (Pᵀ A P)[I, J] = Σ P[p, I] A[p, q] P[q, J]. Here parents[parity] maps 0 and 1 to the weights
    # of coarse[j] and coarse[j + 1] in fine[2j + parity].
    parents: list[dict[int, Array]] = [{0: jnp.ones((), before.dtype)}, {0: before, 1: after}]
    terms: dict[Offset, list[Array]] = collections.defaultdict(list)
    for offset, by_parity in entries.items():
        for p_parity, entry in enumerate(by_parity):
            q_step, q_parity = divmod(p_parity + offset[axis], 2)
            for i, p_weight in parents[p_parity].items():
                for j, q_weight in parents[q_parity].items():
                    coarse_offset = _with_step(offset, axis, q_step + j - i)
                    if coarse_offset > centre:  # The other half follows by symmetry.
                        at_q = packing.shift(q_weight, _with_step(offset, axis, q_step))
                        term = p_weight * entry * at_q
                        terms[coarse_offset].append(
                            packing.shift(term, _with_step(centre, axis, -i))
                        )
    weights = materialize(map(sum_of, terms.values()))

    # The decay is −Pᵀ A P 1. With P 1 = 1 − lost, that is Pᵀ (decay + A lost). So it comes from
    # differences, and is exactly zero far from any decay, where a sum of entries would round.
    fine_lost = interpolation._replace(before=lost, after=0 * lost).prolong(jnp.ones_like(lost))
    is_odd = lax.broadcasted_iota(jnp.int32, fine_lost.shape, axis + 1) % 2 == 1
    drained = decay + stencil(backend.materialize(jnp.where(is_odd, fine_lost, 0)))
    decay = backend.materialize(interpolation.restrict(backend.materialize(drained)))
    return interpolation, Stencil(weights, tuple(terms), packing, decay)


def _even_and_odd(array: Array, axis: int) -> tuple[Array, Array]:
    """The two halves of `array` along a spatial axis. A zero makes an odd length even."""
    place = axis + 1
    size = array.shape[place]
    array = jnp.pad(array, [(0, size % 2 * (a == place)) for a in range(array.ndim)])
    pairs = array.reshape(*array.shape[:place], (size + 1) // 2, 2, *array.shape[place + 1 :])
    even, odd = jnp.unstack(pairs, axis=place + 1)
    return even, odd


def _with_step(values: tuple[int, ...], axis: int, value: int) -> tuple[int, ...]:
    return (*values[:axis], value, *values[axis + 1 :])
