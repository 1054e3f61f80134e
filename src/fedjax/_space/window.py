"""Finds the part of a grid that a steady state needs, so that a small hole is cheap to fill.

Only the free pixels are unknown, and they read only their nearest neighbours. So a solve can run
in a box around them: the window. Its shape is static, but its position may be traced.

Arrays here have the axes (channel, *spatial).
"""

import math
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from fedjax._backend.packing import GridPacking
from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray, Shape
from fedjax._space.stencil import Stencil

# Below so many pixels, a window saves less time than it takes to compile.
_MIN_PIXELS = 1 << 15
# A window's sides are multiples of this, so that masks of a like size share a program.
_SIDE_MULTIPLE = 16


class Window(NamedTuple):
    """The static part of a box around the free pixels.

    Attributes:
        shape: Its size along each spatial axis.
        always_fits: Whether it is known to hold the free pixels. For a traced mask the shape is a
            guess, which the program tests when it runs.
    """

    shape: Shape
    always_fits: bool


class Solver(Protocol):
    """Returns the solution, which is like the `guess`, and then any diagnostics."""

    def __call__(
        self, stencil: Stencil, free: Array, guess: Array, rest: PyTree[Array], /
    ) -> tuple[Array, ...]: ...


class _Extent(NamedTuple):
    """The first and the last index of a free pixel along one axis."""

    first: Array | np.intp
    last: Array | np.intp

    @property
    def needed_size(self) -> Array | np.intp:
        """The pixels from the first to the last, and one neighbour on either side."""
        return self.last - self.first + 3


def window_for(free: AnyArray, packing: GridPacking) -> Window | None:
    """A window for the `free` pixels, or None if it would not pay."""
    if not is_static_shape(packing.shape) or math.prod(packing.shape) < _MIN_PIXELS:
        return None
    is_concrete = checks.is_concrete(free)
    if is_concrete:
        needed = [int(extent.needed_size) for extent in _extents(free)]
    else:
        needed = [size // 4 for size in packing.shape]
    # A periodic axis stays whole, since a part of it would wrap at the wrong place.
    shape = tuple(
        size if wraps else min(size, _SIDE_MULTIPLE * math.ceil(side / _SIDE_MULTIPLE))
        for size, side, wraps in zip(packing.shape, needed, packing.periodic, strict=True)
    )
    if math.prod(shape) > math.prod(packing.shape) / 2:
        return None
    return Window(shape, always_fits=is_concrete)


def _extents(free: AnyArray) -> list[_Extent]:
    """The extent of the free pixels along each spatial axis."""
    free = np.asarray(free) if checks.is_concrete(free) else free

    def projection(axis: int) -> AnyArray:
        others = tuple(other for other in range(free.ndim) if other != axis)
        return cast(AnyArray, free.any(others))

    lines = [projection(axis) for axis in range(1, free.ndim)]
    return [_Extent(line.argmax(), len(line) - 1 - line[::-1].argmax()) for line in lines]


def in_window(
    solve: Solver,
    window: Window | None,
    stencil: Stencil,
    free: Array,
    guess: Array,
    rest: PyTree[Array],
) -> tuple[Array, ...]:
    """`solve(stencil, free, guess, rest)`, run in `window` if the free pixels fit there.

    The solution must be zero where a pixel is not free, for it is zero outside the window.
    """
    if window is None:
        return solve(stencil, free, guess, rest)
    extents, grid_shape = _extents(free), stencil.packing.shape
    starts = [
        jnp.clip(extent.first - 1, 0, size - side)
        for extent, side, size in zip(extents, window.shape, grid_shape, strict=True)
    ]

    def cut(array: Array) -> Array:
        for axis, (start, side) in enumerate(zip(starts, window.shape, strict=True), 1):
            if array.ndim and array.shape[axis] != 1:
                array = lax.dynamic_slice_in_dim(array, start, side, axis)
        return array

    def solve_in_window(stencil: Stencil, *operands: PyTree[Array]) -> tuple[Array, ...]:
        stencil, operands = jax.tree.map(cut, (stencil, operands))
        stencil = replaced(stencil, packing=replaced(stencil.packing, shape=window.shape))
        solution, *diagnostics = solve(stencil, *operands)
        corner = [jnp.asarray(start, jnp.int32) for start in (0, *starts)]
        return lax.dynamic_update_slice(jnp.zeros_like(guess), solution, corner), *diagnostics

    def solve_everywhere(stencil: Stencil, *operands: PyTree[Array]) -> tuple[Array, ...]:
        return tuple(solve(stencil, *operands))  # Both branches must return the same pytree.

    if window.always_fits:
        return solve_in_window(stencil, free, guess, rest)
    fits = [
        (extent.needed_size <= side) | (side == size)
        for extent, side, size in zip(extents, window.shape, grid_shape, strict=True)
    ]
    return lax.cond(
        jnp.stack(fits).all(), solve_in_window, solve_everywhere, stencil, free, guess, rest
    )


class _Flood(NamedTuple):
    wet: Bool[Array, "*pixels"]
    has_grown: Bool[Array, ""]


def _has_all_axis_links(stencil: Stencil) -> Array:
    """Whether each pixel is linked to the next one along every axis, but for the last."""
    complete = []
    for offset, weight in stencil.links:
        if sum(map(abs, offset)) == 1:
            inside = stencil.packing.shift(jnp.ones(stencil.packing.shape, bool)[None], offset)
            complete.append(((weight != 0) | ~inside).all())
    return jnp.stack(complete).all()


def reached(stencil: Stencil, sources: Array) -> Array:
    """Whether a path of links leads from each pixel to one of `sources`.

    This is a flood fill. With all weights set to 1 and x the indicator of a set, (A x)[p] is
    positive exactly where p lies outside the set and is linked to it.
    """
    dtype = stencil.weights[0].dtype
    unit_stencil = jax.tree.map(lambda weight: (weight != 0).astype(dtype), stencil)

    def frontier(wet: Array) -> Array:
        return unit_stencil(wet.astype(dtype)) > 0

    def spread(flood: _Flood) -> _Flood:
        new = frontier(flood.wet)
        return _Flood(flood.wet | new, new.any())

    # The flood takes a pass for each pixel of the widest gap. Spare a connected grid that.
    pixel_axes = stencil.packing.pixel_axes
    is_flooded = _has_all_axis_links(stencil) & sources.any(pixel_axes, keepdims=True)
    wet = sources | frontier(sources) | is_flooded
    return lax.while_loop(lambda flood: flood.has_grown, spread, _Flood(wet, wet.any())).wet
