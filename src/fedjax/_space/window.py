"""The part of a grid that a steady state needs: a box around the free pixels that data reaches."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.packing import GridPacking
from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.pytree import replaced
from fedjax._core.types import Function, Numbers
from fedjax._space.stencil import Stencil

Shape = tuple[int, ...]

# Below so many pixels, a window saves less time than it takes to compile.
_MIN_PIXELS = 1 << 15
# A window's sides are multiples of this, so that masks of a like size share a program.
_GRAIN = 16


def window_for(free: Numbers, packing: GridPacking) -> tuple[Shape, bool] | None:
    """A window's shape, and whether it is sure to hold the free pixels. A traced mask may fit."""
    if not is_static_shape(packing.shape) or math.prod(packing.shape) < _MIN_PIXELS:
        return None
    known = checks.is_concrete(free)
    wanted = [last - first + 3 for first, last in _extents(free)] if known else None
    sizes = zip(
        packing.shape, wanted or [n // 4 for n in packing.shape], packing.periodic, strict=True
    )
    shape = tuple(n if wraps else min(n, _GRAIN * int(-(-m // _GRAIN))) for n, m, wraps in sizes)
    return (shape, known) if math.prod(shape) <= math.prod(packing.shape) / 2 else None


def _extents(free: Numbers) -> list[tuple[Numbers, Numbers]]:
    """The first and the last place of a free pixel along each spatial axis."""
    free = np.asarray(free) if checks.is_concrete(free) else free
    lines = [free.any(tuple({*range(free.ndim)} - {axis})) for axis in range(1, free.ndim)]
    return [(line.argmax(), len(line) - 1 - line[::-1].argmax()) for line in lines]


def in_window(
    solve: Function,
    window: tuple[Shape, bool] | None,
    stencil: Stencil,
    free: Array,
    *arrays: Array,
) -> PyTree:
    """`solve(stencil, free, *arrays)`, whose first result is zero where a pixel is not free."""
    if window is None:
        return solve(stencil, free, *arrays)
    (shape, fits), whole = window, stencil.packing.shape
    boxes = list(zip(_extents(free), shape, whole, strict=True))
    starts: list[Numbers] = [
        0,
        *(jnp.clip(first - 1, 0, n - size) for (first, _), size, n in boxes),
    ]

    def cut(array: Array) -> Array:
        for axis, size in enumerate(shape, 1):
            if array.ndim and array.shape[axis] != 1:
                array = lax.dynamic_slice_in_dim(array, starts[axis], size, axis)
        return array

    def within(*arguments: PyTree) -> PyTree:
        part, *others = jax.tree.map(cut, arguments)
        value, *rest = solve(replaced(part, packing=replaced(part.packing, shape=shape)), *others)
        corner = [jnp.asarray(start, jnp.int32) for start in starts]
        return lax.dynamic_update_slice(jnp.zeros_like(arrays[0]), value, corner), *rest

    if fits:
        return within(stencil, free, *arrays)
    room = [(last - first + 3 <= size) | (size == n) for (first, last), size, n in boxes]
    return lax.cond(jnp.stack(room).all(), within, lambda *a: (*solve(*a),), stencil, free, *arrays)


def reached(stencil: Stencil, sources: Array) -> Array:
    """Whether a path of links leads from each pixel to one of `sources`."""
    dtype = stencil.weights[0].dtype
    links = jax.tree.map(lambda weight: (weight != 0).astype(dtype), stencil)

    def spread(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        new = links(pair[0].astype(dtype)) > 0
        return pair[0] | new, new.any()

    sources = sources | (links(sources.astype(dtype)) > 0)
    return lax.while_loop(lambda pair: pair[1], spread, (sources, sources.any()))[0]
