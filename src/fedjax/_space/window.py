"""Finds the part of a grid that a steady state needs, so that a small hole is cheap to fill.

Only the free pixels are unknown, and they read only their nearest neighbours. So if their mask is
concrete, a solve can run in a box around them: the window.

Arrays here have the axes (channel, *spatial).
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.packing import GridPacking
from fedjax._core.arrays import is_static_shape
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray, Shape

T = TypeVar("T")

# Below so many pixels, a window saves less time than it takes to compile.
_MIN_PIXELS = 1 << 15
# A window's sides are multiples of this, so that masks of a like size share a program.
_SIDE_MULTIPLE = 16


@pytree
class Window:
    """A box of a static `shape`, whose first pixel is at `corner`."""

    corner: AnyArray
    shape: Shape = static()

    def cut(self, arrays: T) -> T:
        """The part of each array that lies in the window. An axis that broadcasts stays."""

        def cut_one(array: Array) -> Array:
            for axis, side in enumerate(self.shape, 1):
                if array.ndim and array.shape[axis] != 1:
                    array = lax.dynamic_slice_in_dim(array, self.corner[axis - 1], side, axis)
            return array

        return jax.tree.map(cut_one, arrays)

    def pasted(self, part: Array, whole: Array) -> Array:
        return lax.dynamic_update_slice(whole, part, (jnp.int32(0), *self.corner))


def window_for(free: np.ndarray, packing: GridPacking) -> Window | None:
    """A window for the `free` pixels and their neighbours, or None if it would not pay."""
    if not is_static_shape(packing.shape) or math.prod(packing.shape) < _MIN_PIXELS:
        return None
    corner, shape = [], []
    for axis, (size, wraps) in enumerate(zip(packing.shape, packing.periodic, strict=True), 1):
        line = free.any(tuple(other for other in range(free.ndim) if other != axis))
        first, last = line.argmax() - 1, len(line) - line[::-1].argmax()
        side = _SIDE_MULTIPLE * math.ceil((last - first + 1) / _SIDE_MULTIPLE)
        # A periodic axis stays whole, since a part of it would wrap at the wrong place.
        shape.append(size if wraps else min(size, side))
        corner.append(np.clip(first, 0, size - shape[-1]))
    if math.prod(shape) > math.prod(packing.shape) / 2:
        return None
    return Window(np.array(corner, np.int32), tuple(shape))
