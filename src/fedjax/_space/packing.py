"""A memory layout in which XLA's CPU back end vectorises a stencil completely.

Each image is flattened, so that a neighbour is a constant distance away, and cut into rows
with a margin of zero rows at both ends. Links that wrap around a border have zero weight.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._space.grid import Offset

NEW_COMPILER = jax.__version_info__ >= (0, 12)
# Rows are long enough to vectorise, and no power of two, which would alias in the cache.
_LONG_ROW, _SHORT_ROW = 400, 80
_VECTOR = 8


@dataclasses.dataclass(frozen=True)
class Packing:
    """The packed layout, (images, rows, width), for a grid and the offsets of its links."""

    shape: tuple[int, ...]
    offsets: tuple[Offset, ...]

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        width = _LONG_ROW if self.pixels >= 100 * _LONG_ROW else _SHORT_ROW
        if NEW_COMPILER:
            return width
        # Older compilers load a neighbour one number at a time if it lies less than a row back,
        # and take each row's first pixel apart from the vectors that follow it.
        distances = [abs(self.distance(offset)) for offset in self.offsets]
        width = min([width, *(distance - 1 for distance in distances if distance > 4 * _VECTOR)])
        return width // _VECTOR * _VECTOR + 1

    @property
    def reach(self) -> int:
        """The greatest distance to a neighbour."""
        return max(abs(self.distance(offset)) for offset in self.offsets)

    @property
    def margin(self) -> int:
        return math.ceil(self.reach / self.width)

    @property
    def rows(self) -> int:
        return math.ceil(self.pixels / self.width) + 2 * self.margin

    def distance(self, offset: Offset) -> int:
        return sum(step * math.prod(self.shape[axis + 1 :]) for axis, step in enumerate(offset))

    def pack(self, array: Array) -> Array:
        """Pack (images, *shape). What is constant over each image stays one number."""
        flat = array.reshape(len(array), -1)
        if flat.shape[1] == 1:
            return flat[:, :, None]
        before = self.margin * self.width
        after = self.rows * self.width - before - self.pixels
        return jnp.pad(flat, ((0, 0), (before, after))).reshape(-1, self.rows, self.width)

    def unpack(self, packed: Array) -> Array:
        start = self.margin * self.width
        flat = packed.reshape(len(packed), -1)
        return flat[:, start : start + self.pixels].reshape(-1, *self.shape)

    def read(self, packed: Array, offset: Offset = ()) -> Array:
        """For every pixel between the margins, flat, its neighbour at `offset`."""
        flat = packed.reshape(len(packed), -1)
        if flat.shape[1] == 1:
            return flat
        margin, distance = self.margin * self.width, self.distance(offset)
        return flat[:, margin + distance : flat.shape[1] - margin + distance]

    def write(self, flat: Array) -> Array:
        """The inverse of `read`. Padding whole rows is the only kind that costs nothing."""
        rows = flat.reshape(len(flat), -1, self.width)
        return jnp.pad(rows, ((0, 0), (self.margin, self.margin), (0, 0)))
