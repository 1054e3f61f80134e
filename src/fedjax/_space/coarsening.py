"""The stencil of a grid that keeps only every fourth pixel along one axis, for multigrid.

The fine pixels from one coarse pixel up to the next form a *cell*. An interpolation P gives each of
them a weighted mean of the cell's two ends, and the coarse operator is the Galerkin product Pᵀ A P.
The weights follow the links, as in Dendy's black-box multigrid, so nothing is interpolated across
an edge that diffusion cannot cross.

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
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import replaced
from fedjax._core.types import Offset
from fedjax._space.stencil import Stencil


class Cells(NamedTuple):
    """How a fine grid is cut along a spatial `axis`: pixel k of cell j is width · j + k."""

    fine: GridPacking
    axis: int
    width: int

    @property
    def coarse(self) -> GridPacking:
        count = -(-self.fine.shape[self.axis] // self.width)
        return dataclasses.replace(self.fine, shape=_with_step(self.fine.shape, self.axis, count))

    def along(self, step: int) -> Offset:
        return _with_step((0,) * len(self.fine.shape), self.axis, step)

    def split(self, array: Array) -> tuple[Array, ...]:
        """One array on the coarse grid for each k. Zeros fill up the last cell."""
        place, size = self.axis + 1, self.fine.shape[self.axis]
        array = jnp.pad(array, [(0, -size % self.width * (a == place)) for a in range(array.ndim)])
        cells = array.reshape(*array.shape[:place], -1, self.width, *array.shape[place + 1 :])
        return jnp.unstack(cells, axis=place + 1)

    def joined(self, parts: Iterable[Array]) -> Array:
        """The inverse of `split`."""
        place = self.axis + 1
        cells = jnp.stack(list(parts), place + 1)
        array = cells.reshape(*cells.shape[:place], -1, *cells.shape[place + 2 :])
        return lax.slice_in_dim(array, 0, self.fine.shape[self.axis], axis=place)

    def repeated(self, coarse: Array) -> Array:
        """Each cell's value, at all its pixels."""
        array = jnp.repeat(coarse, self.width, self.axis + 1)
        return lax.slice_in_dim(array, 0, self.fine.shape[self.axis], axis=self.axis + 1)

    def sums(self, array: Array) -> Array:
        return sum_of(self.split(array))


class Interpolation(NamedTuple):
    """P: a pixel p of cell j gets before[p] · coarse[j] + after[p] · coarse[j + 1]."""

    before: Array
    after: Array
    cells: Cells

    def prolong(self, coarse: Array) -> Array:
        """P · coarse."""
        cells = self.cells
        following = cells.coarse.shift(coarse, cells.along(1))
        return self.before * cells.repeated(coarse) + self.after * cells.repeated(following)

    def restrict(self, fine: Array) -> Array:
        """Pᵀ · fine."""
        cells = self.cells
        for_following = cells.sums(self.after * fine)
        return cells.sums(self.before * fine) + cells.coarse.shift(for_following, cells.along(-1))


def cell_width(packing: GridPacking, axis: int) -> int | None:
    """4, unless the axis is periodic: that needs whole cells. None if no small width fits."""
    size, wraps = packing.shape[axis], packing.periodic[axis]
    fits = (width for width in (4, 5, 3, 2) if not (wraps and size % width))
    return next(fits, None)


def coarsened(stencil: Stencil, axis: int, backend: FusionControl) -> tuple[Interpolation, Stencil]:
    """P and Pᵀ A P, for a stencil that is not packed and has a decay."""
    width, fine = cell_width(stencil.packing, axis), replaced(stencil.packing, backend=backend)
    assert width is not None
    stencil, cells = replaced(stencil, packing=fine), Cells(fine, axis, width)
    assert stencil.decay is not None

    before, after, lost = backend.materialize(_weights(stencil, cells))
    interpolation = Interpolation(before, after, cells)
    terms: dict[Offset, list[Array]] = collections.defaultdict(list)
    for start, end, weight in _coarse_links(stencil, interpolation):
        start, end = sorted((start, end))  # Each link is stored at its earlier end.
        offset = tuple(b - a for a, b in zip(start, end, strict=True))
        terms[offset].append(cells.coarse.shift(cells.sums(weight), opposite(start)))
    weights = tuple(map(sum_of, terms.values()))

    # The decay is −Pᵀ A P 1. With P 1 = 1 − lost, that is Pᵀ (decay + A lost). So it comes from
    # differences, and is exactly zero far from any decay, where a sum of entries would round.
    decay = interpolation.restrict(backend.materialize(stencil.decay + stencil(lost)))
    return interpolation, backend.materialize(Stencil(weights, tuple(terms), cells.coarse, decay))


def _forward_links(stencil: Stencil, axis: int) -> Iterator[tuple[Offset, Array]]:
    """The links, each turned so that it does not point backwards along `axis`."""
    for offset, weight in stencil.links:
        back = opposite(offset)
        yield (back, stencil.packing.shift(weight, back)) if offset[axis] < 0 else (offset, weight)


def _weights(stencil: Stencil, cells: Cells) -> tuple[Array, Array, Array]:
    """`before`, `after`, and the share that is `lost` to the decay. The three add up to 1.

    A pixel takes the value at which A v = 0 there, if v is constant across the axis. With the pulls
    l and r of its neighbours, and the decay d, that is a tridiagonal system in each cell:

        (l + r + d) v[k] = l v[k − 1] + r v[k + 1]

    Eliminating from the cell's start gives v[k] = a v[0] + g v[k + 1], where a + g + s = 1 and s is
    lost. Carrying s along spares a subtraction, which would round away a weak link.
    """
    assert stencil.decay is not None
    links = [(o, w) for o, w in _forward_links(stencil, cells.axis) if o[cells.axis]]
    left = sum_of(cells.fine.shift(w, opposite(offset)) for offset, w in links)
    right = sum_of(w for _, w in links)
    pulls = (cells.split(jnp.maximum(x, 0)) for x in (left, right, stencil.decay))
    _, *inner = zip(*pulls, strict=True)
    zero = jnp.zeros_like(inner[0][-1])

    eliminated = [(zero + 1, zero, zero)]
    for left, right, decay in inner:
        a, _, s = eliminated[-1]
        # With the floor, a pixel without any pull loses all.
        shares = left * a, right, jnp.maximum(left * s + decay, jnp.finfo(zero.dtype).tiny ** 0.8)
        inverse = 1 / sum_of(shares)
        eliminated.append((shares[0] * inverse, shares[1] * inverse, shares[2] * inverse))

    weights = [(zero, zero + 1, zero)]  # From the next coarse pixel backwards.
    for a, g, s in reversed(eliminated):
        before, after, lost = weights[-1]
        weights.append((a + g * before, g * after, s + g * lost))
    before, after, lost = map(cells.joined, zip(*weights[:0:-1], strict=True))
    return before, after, lost


def _coarse_links(
    stencil: Stencil, interpolation: Interpolation
) -> Iterator[tuple[Offset, Offset, Array]]:
    """What each fine pixel adds to the link between two coarse pixels, counted from its own cell.

    A link p–q of weight w adds w (v[p] − v[q])² to the energy −vᵀ A v. With v = P c, that is
    w (Σ xᵢ c[i])², for up to four coarse pixels i. Its mixed terms give the link i–j the weight
    −w xᵢ xⱼ. The same holds for the decay, which adds decay · v[p]².
    """
    assert stencil.decay is not None
    before, after, cells = interpolation
    own, following = cells.along(0), cells.along(1)
    yield own, following, -stencil.decay * before * after

    position = lax.broadcasted_iota(jnp.int32, before.shape, cells.axis + 1)
    ends_cell = position % cells.width == cells.width - 1
    for offset, weight in _forward_links(stencil, cells.axis):
        q_before, q_after = cells.fine.shift(before, offset), cells.fine.shift(after, offset)
        if offset[cells.axis]:  # From a cell's last pixel, q is the following coarse pixel itself.
            q_before, q_after = jnp.where(ends_cell, 0, q_before), jnp.where(ends_cell, 1, q_after)
        x = {own: before, following: after}
        for step, share in enumerate((q_before, q_after)):
            place = _with_step(offset, cells.axis, step)
            x[place] = x[place] - share if place in x else -share
        for i, j in itertools.combinations(x, 2):
            yield i, j, -weight * x[i] * x[j]


def _with_step(values: tuple[int, ...], axis: int, value: int) -> tuple[int, ...]:
    return (*values[:axis], value, *values[axis + 1 :])
