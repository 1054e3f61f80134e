"""The stencil of a grid that keeps only every fourth pixel along one axis, for multigrid.

The fine pixels from one coarse pixel up to the next form a *block*. An interpolation P gives each
of them a weighted mean of the block's two ends, and the coarse operator is the Galerkin product
Pᵀ A P. The weights follow the links, as in Dendy's black-box multigrid, so nothing is interpolated
across an edge that diffusion cannot cross.

Multigrid usually keeps every second pixel. Keeping every fourth needs half as many grids, which
halves the time to compile, and a Fast Jacobi cycle smooths far enough to make up for it.

Arrays here have the axes (channel, *spatial), and links reach one pixel along each axis.
"""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.fusion import FusionControl
from fedjax._backend.packing import GridPacking, opposite
from fedjax._core.arrays import least_divisor, sum_of
from fedjax._core.pytree import replaced
from fedjax._core.types import Offset
from fedjax._space.stencil import Stencil


class Blocks(NamedTuple):
    """How a fine grid is cut along a spatial `axis`: pixel k of block j is width · j + k."""

    fine: GridPacking
    axis: int
    width: int

    @property
    def coarse(self) -> GridPacking:
        count = -(-self.fine.shape[self.axis] // self.width)
        return dataclasses.replace(self.fine, shape=_with_entry(self.fine.shape, self.axis, count))

    def along(self, step: int) -> Offset:
        return _with_entry((0,) * len(self.fine.shape), self.axis, step)

    def split(self, array: Array) -> tuple[Array, ...]:
        """One array on the coarse grid for each k. Zeros fill up the last block."""
        place, size = self.axis + 1, self.fine.shape[self.axis]
        array = jnp.pad(array, [(0, -size % self.width * (a == place)) for a in range(array.ndim)])
        blocks = array.reshape(*array.shape[:place], -1, self.width, *array.shape[place + 1 :])
        return jnp.unstack(blocks, axis=place + 1)

    def joined(self, parts: Iterable[Array]) -> Array:
        """The inverse of `split`."""
        place = self.axis + 1
        blocks = jnp.stack(list(parts), place + 1)
        array = blocks.reshape(*blocks.shape[:place], -1, *blocks.shape[place + 2 :])
        return lax.slice_in_dim(array, 0, self.fine.shape[self.axis], axis=place)

    def repeated(self, coarse: Array) -> Array:
        """Each block's value, at all its pixels."""
        array = jnp.repeat(coarse, self.width, self.axis + 1)
        return lax.slice_in_dim(array, 0, self.fine.shape[self.axis], axis=self.axis + 1)

    def sums(self, array: Array) -> Array:
        return sum_of(self.split(array))


class Interpolation(NamedTuple):
    """P: a pixel p of block j gets before[p] · coarse[j] + after[p] · coarse[j + 1]."""

    before: Array
    after: Array
    blocks: Blocks

    def prolong(self, coarse: Array) -> Array:
        """P · coarse."""
        blocks = self.blocks
        following = blocks.coarse.shift(coarse, blocks.along(1))
        return self.before * blocks.repeated(coarse) + self.after * blocks.repeated(following)

    def restrict(self, fine: Array) -> Array:
        """Pᵀ · fine."""
        blocks = self.blocks
        for_following = blocks.sums(self.after * fine)
        return blocks.sums(self.before * fine) + blocks.coarse.shift(
            for_following, blocks.along(-1)
        )


def block_width(packing: GridPacking, axis: int) -> int | None:
    """4, unless the axis is periodic: that needs whole blocks. None if no small width fits."""
    size, wraps = packing.shape[axis], packing.periodic[axis]
    fits = (width for width in (4, 5, 3, 2) if not (wraps and size % width))
    return next(fits, None)


def coarsened(stencil: Stencil, axis: int, backend: FusionControl) -> tuple[Interpolation, Stencil]:
    """P and Pᵀ A P, for a stencil that is not packed and has a decay."""
    width, fine = block_width(stencil.packing, axis), replaced(stencil.packing, backend=backend)
    assert width is not None
    stencil, blocks = replaced(stencil, packing=fine), Blocks(fine, axis, width)
    assert stencil.decay is not None

    before, after, lost = backend.materialize(_weights(stencil, blocks))
    interpolation = Interpolation(before, after, blocks)
    terms: dict[Offset, list[Array]] = collections.defaultdict(list)
    for start, end, weight in _coarse_links(stencil, interpolation):
        start, end = sorted((start, end))  # Each link is stored at its earlier end.
        offset = tuple(b - a for a, b in zip(start, end, strict=True))
        terms[offset].append(blocks.coarse.shift(blocks.sums(weight), opposite(start)))
    weights = tuple(map(sum_of, terms.values()))

    # The decay is −Pᵀ A P 1. With P 1 = 1 − lost, that is Pᵀ (decay + A lost). So it comes from
    # differences, and is exactly zero far from any decay, where a sum of entries would round.
    decay = interpolation.restrict(backend.materialize(stencil.decay + stencil(lost)))
    return interpolation, backend.materialize(Stencil(weights, tuple(terms), blocks.coarse, decay))


def _forward_links(stencil: Stencil, axis: int) -> Iterator[tuple[Offset, Array]]:
    """The links, each turned so that it does not point backwards along `axis`."""
    for offset, weight in stencil.links:
        back = opposite(offset)
        yield (back, stencil.packing.shift(weight, back)) if offset[axis] < 0 else (offset, weight)


def _weights(stencil: Stencil, blocks: Blocks) -> tuple[Array, Array, Array]:
    """`before`, `after`, and the share that is `lost` to the decay. The three add up to 1.

    A pixel takes the value at which A v = 0 there, if v is constant across the axis. With the pulls
    l and r of its neighbours, and the decay d, that is a tridiagonal system in each block:

        (l + r + d) v[k] = l v[k − 1] + r v[k + 1]

    Eliminating from the block's start writes v[k] as shares of v[0], of v[k + 1] and of nothing,
    which add up to 1. Carrying the lost share along spares a subtraction, which would round away a
    weak link. Substituting back from the block's end then replaces v[k + 1].
    """
    assert stencil.decay is not None
    links = [(o, w) for o, w in _forward_links(stencil, blocks.axis) if o[blocks.axis]]
    from_left = sum_of(blocks.fine.shift(w, opposite(offset)) for offset, w in links)
    from_right = sum_of(w for _, w in links)
    left, right, decay = (
        blocks.split(jnp.maximum(x, 0)) for x in (from_left, from_right, stencil.decay)
    )
    zero = jnp.zeros_like(decay[0])

    eliminated = [(zero + 1, zero, zero)]  # For each k: the shares of v[0], of v[k + 1], and lost.
    for k in range(1, blocks.width):
        of_start, _, lost = eliminated[-1]
        # With the floor, a pixel without any pull loses all.
        drained = jnp.maximum(left[k] * lost + decay[k], least_divisor(zero.dtype))
        pulls = left[k] * of_start, right[k], drained
        inverse = 1 / sum_of(pulls)
        eliminated.append((pulls[0] * inverse, pulls[1] * inverse, pulls[2] * inverse))

    weights: list[tuple[Array, Array, Array]] = []
    before, after, lost = zero, zero + 1, zero  # Those of the next coarse pixel.
    for of_start, of_next, lost_here in reversed(eliminated):
        before, after, lost = (
            of_start + of_next * before,
            of_next * after,
            lost_here + of_next * lost,
        )
        weights.insert(0, (before, after, lost))
    before, after, lost = map(blocks.joined, zip(*weights, strict=True))
    return before, after, lost


def _coarse_links(
    stencil: Stencil, interpolation: Interpolation
) -> Iterator[tuple[Offset, Offset, Array]]:
    """What each fine pixel adds to the link between two coarse pixels, counted from its own block.

    A link p–q of weight w adds w (v[p] − v[q])² to the energy −vᵀ A v. With v = P c, that is
    w (Σ xᵢ c[i])², for up to four coarse pixels i. Its mixed terms give the link i–j the weight
    −w xᵢ xⱼ. The same holds for the decay, which adds decay · v[p]².
    """
    assert stencil.decay is not None
    before, after, blocks = interpolation
    own, following = blocks.along(0), blocks.along(1)
    yield own, following, -stencil.decay * before * after

    position = lax.broadcasted_iota(jnp.int32, before.shape, blocks.axis + 1)
    ends_block = position % blocks.width == blocks.width - 1
    for offset, weight in _forward_links(stencil, blocks.axis):
        q_before, q_after = blocks.fine.shift(before, offset), blocks.fine.shift(after, offset)
        if offset[
            blocks.axis
        ]:  # From a block's last pixel, q is the following coarse pixel itself.
            q_before, q_after = (
                jnp.where(ends_block, 0, q_before),
                jnp.where(ends_block, 1, q_after),
            )
        x = {own: before, following: after}
        for step, share in enumerate((q_before, q_after)):
            place = _with_entry(offset, blocks.axis, step)
            x[place] = x[place] - share if place in x else -share
        for i, j in itertools.combinations(x, 2):
            yield i, j, -weight * x[i] * x[j]


def _with_entry(values: tuple[int, ...], axis: int, value: int) -> tuple[int, ...]:
    return (*values[:axis], value, *values[axis + 1 :])
