"""Packings in which XLA's CPU back end vectorises a stencil completely.

A neighbour that is read by padding or rolling costs a test for the border at every pixel. Here each
image is flattened, so that pixel p + offset lies at a constant distance from p: in an image of
width W, the offset (i, j) is i · W + j places on. A pixel at the border then reads one from the
next line, or from a margin around the image. That does no harm, as the link between them has weight
0.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.packing import GridPacking, opposite
from fedjax._core.types import Offset

# The widths of `FlatRows`: long enough to vectorise, and no power of two, which would make the rows
# that a stencil reads compete for the same sets of the cache.
_LONG_ROW, _SHORT_ROW = 400, 80
# The float32 values in a vector register.
_VECTOR = 8


@dataclasses.dataclass(frozen=True)
class _FlatPacking(GridPacking):
    """What these packings share. Subclasses say how to `_read` the neighbours."""

    reach: int = 1  # The most pixels that a link spans along an axis.

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def _distance(self, offset: Offset) -> int:
        """How many places lie between p and p + offset in the flat image."""
        return sum(step * math.prod(self.shape[axis + 1 :]) for axis, step in enumerate(offset))

    def shift(self, array: Array, offset: Offset) -> Array:
        if array.shape[-2] == 1 or not any(offset):
            return array

        def backward(_: tuple[Array], cotangent: Array) -> tuple[Array]:
            # A shift's transpose is the opposite shift. JAX would derive a slow scatter.
            return (self._read(cotangent, opposite(offset)),)

        return self.backend.custom_vjp(lambda array: self._read(array, offset), backward)(array)

    def _read(self, array: Array, offset: Offset) -> Array:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class PixelRows(_FlatPacking):
    """(*batch, pixel, channel), for many channels, which fill the vector registers themselves.

    A shift is then a slice of rows. `margin` rows of zeros lie before and after the pixels.
    """

    pixel_axes = (-2,)

    @property
    def margin(self) -> int:
        return 0 if any(self.periodic) else self._distance((self.reach,) * len(self.shape))

    def pack(self, array: Array) -> Array:
        if not array.ndim:
            return array
        batch, channels = array.shape[: self.axes[0]], array.shape[-1]
        if math.prod(array.shape[self.axes[0] : -1]) == 1:
            return array.reshape(*batch, 1, channels)
        array = jnp.broadcast_to(array, (*batch, *self.shape, channels))
        rows = array.reshape(*batch, self.pixels, channels)
        return self.backend.materialize(_pad_rows(rows, self.margin, self.margin))

    def unpack(self, array: Array) -> Array:
        rows = _pad_rows(array, -self.margin, -self.margin)
        return rows.reshape(*array.shape[:-2], *self.shape, array.shape[-1])

    def clear_margins(self, array: Array) -> Array:
        if array.ndim < 2 or array.shape[-2] == 1 or not self.margin:
            return array

        def trim(array: Array) -> Array:
            return _pad_rows(_pad_rows(array, -self.margin, -self.margin), self.margin, self.margin)

        return self.backend.custom_vjp(trim, lambda _, cotangent: (cotangent,))(array)

    def _read(self, array: Array, offset: Offset) -> Array:
        if self.margin:
            return _pad_rows(array, -self._distance(offset), self._distance(offset))
        # With a periodic axis, a table lists the neighbours. It wraps around on every axis: on one
        # that is not periodic, such a link has weight 0.
        return array.at[..., _neighbour_table(self.shape, offset), :].get(mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True)
class FlatRows(_FlatPacking):
    """(*batch, channel, row, column), for few channels: the flat image, cut into rows of `width`.

    These rows have nothing to do with the image's own. `margin` rows of zeros lie before and after
    them. A shift gathers whole rows from shifted starts, which XLA fuses into plain vector loads.
    """

    pixel_axes = (-2, -1)

    @property
    def width(self) -> int:
        return _LONG_ROW if self.pixels >= 40 * _LONG_ROW else _SHORT_ROW

    @property
    def margin(self) -> int:
        return math.ceil(self._distance((self.reach,) * len(self.shape)) / self.width)

    def pack(self, array: Array) -> Array:
        if not array.ndim:
            return array
        leading, spatial = array.shape[: self.axes[0]], array.shape[self.axes[0] :]
        if math.prod(spatial) == 1:
            return array.reshape(*leading, 1, 1)
        rows, before = math.ceil(self.pixels / self.width), self.margin * self.width
        flat = jnp.broadcast_to(array, leading + self.shape).reshape(*leading, self.pixels)
        widths = [(0, 0)] * len(leading) + [(before, before + rows * self.width - self.pixels)]
        packed = jnp.pad(flat, widths).reshape(*leading, rows + 2 * self.margin, self.width)
        return self.backend.materialize(packed)

    def unpack(self, array: Array) -> Array:
        start = self.margin * self.width
        return _flat(array)[..., start : start + self.pixels].reshape(array.shape[:-2] + self.shape)

    def for_conversions(self) -> GridPacking:
        widths = [w for w in range(_SHORT_ROW // 2, 3 * _LONG_ROW) if self.pixels % w == 0]
        if not widths or any(self.periodic):
            return self
        width = min(widths, key=lambda w: abs(math.log(w / self.width)))
        return _WholeRows(self.shape, self.periodic, False, self.backend, self.reach, width)

    def _read(self, array: Array, offset: Offset) -> Array:
        return _gather_rows(array, np.arange(array.shape[-2]) * self.width + self._distance(offset))

    def halo(self, offsets: tuple[Offset, ...]) -> int | None:
        return math.ceil(max(abs(self._distance(offset)) for offset in offsets) / self.width)


@dataclasses.dataclass(frozen=True)
class _WholeRows(FlatRows):
    """`FlatRows` whose width divides the image, so that packing only adds whole rows.

    Padding a flat image tests each element for the border, and XLA then stops vectorising all that
    it fuses with. Gathering whole rows costs one test for each row. So a user's function, such as a
    reaction, can become part of the stencil's kernel.
    """

    row_width: int = 1

    @property
    def width(self) -> int:
        return self.row_width

    def unpack_in_step(self, array: Array) -> Array:
        return self.backend.custom_vjp(self._cropped, lambda _, x: (self._padded(x),))(array)

    def pack_in_step(self, array: Array) -> Array:
        spatial = array.shape[self.axes[0] :]
        if math.prod(spatial) == 1:
            return self.pack(array)
        array = jnp.broadcast_to(array, array.shape[: self.axes[0]] + self.shape)
        return self.backend.custom_vjp(self._padded, lambda _, x: (self._cropped(x),))(array)

    def _cropped(self, array: Array) -> Array:
        return array[..., self.margin : -self.margin, :].reshape(array.shape[:-2] + self.shape)

    def _padded(self, array: Array) -> Array:
        rows = array.reshape(*array.shape[: self.axes[0]], -1, self.width)
        number = np.arange(-self.margin, rows.shape[-2] + self.margin)
        source = np.clip(number, 0, rows.shape[-2] - 1)
        is_inside = (number == source).reshape((1,) * (rows.ndim - 2) + (-1, 1))
        return jnp.where(is_inside, _gather_rows(rows, source * self.width), 0)


@dataclasses.dataclass(frozen=True)
class PeriodicRows(FlatRows):
    """As `FlatRows`, but each row is one of the image's, so that a table can wrap them."""

    @property
    def width(self) -> int:
        return self.shape[-1]

    @property
    def margin(self) -> int:
        return 1

    def _read(self, array: Array, offset: Offset) -> Array:
        # The offset's leading axes choose each row's source, and its last moves along that row.
        step, rows = offset[-1], _neighbour_table(self.shape[:-1], offset[:-1]) + self.margin

        def starts(step: int) -> np.ndarray:
            """Where each row begins in the flat image. The two margins read themselves."""
            return np.r_[0, rows * self.width + step, (len(rows) + 1) * self.width]

        def read(step: int) -> Array:
            return _gather_rows(array, starts(step))

        if not (step and self.periodic[-1]):
            return read(step)
        # The columns that step past the end of their row must read its other end.
        column = lax.broadcasted_iota(np.int32, array.shape, array.ndim - 1)
        within = column < self.width - step if step > 0 else column >= -step
        if abs(step) == 1:  # One value for each row is quicker to read than a second row.
            wrapped = _gather_rows(array, starts((self.width - 1) * (step < 0)), 1)
            return jnp.where(within, read(step), wrapped)
        return jnp.where(within, read(step), read(step - int(np.sign(step)) * self.width))

    def halo(self, offsets: tuple[Offset, ...]) -> int | None:
        return None


def flat_packing(plain: GridPacking, reach: int) -> GridPacking:
    """The packing that suits the grid, or `plain` if its rows would be too short."""
    fields = plain.shape, plain.periodic, plain.channels_last, plain.backend, reach
    if plain.channels_last:
        return PixelRows(*fields)
    if any(plain.periodic):
        suits = len(plain.shape) > 1 and plain.shape[-1] >= 2 * _VECTOR
        return PeriodicRows(*fields) if suits else plain
    flat = FlatRows(*fields)
    return flat if flat.pixels >= 4 * flat.margin * flat.width else plain


@functools.lru_cache(maxsize=64)
def _neighbour_table(shape: tuple[int, ...], offset: Offset) -> np.ndarray:
    """For each pixel of a torus, the number of its neighbour."""
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return np.roll(numbers, opposite(offset), range(len(shape))).ravel()


def _pad_rows(array: Array, before: int, after: int) -> Array:
    """`array` with so many more rows of zeros at its two ends, or with fewer rows if negative.

    It crops before it pads. Given one `lax.pad`, XLA would pad first, and write that to memory.
    """
    cropped = array[..., max(-before, 0) : array.shape[-2] + min(after, 0), :]
    return jnp.pad(cropped, [(0, 0)] * (array.ndim - 2) + [(max(before, 0), max(after, 0)), (0, 0)])


def _flat(array: Array) -> Array:
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def _gather_rows(array: Array, starts: np.ndarray, width: int = 0) -> Array:
    """The rows of `width`, by default the array's, that begin at `starts` in each flat image."""
    flat, leading, width = _flat(array), array.ndim - 2, width or array.shape[-1]
    starts = np.clip(starts, 0, flat.shape[-1] - width).astype(np.int32)
    axes = lax.GatherDimensionNumbers((*range(leading), leading + 1), (), (leading,))
    sizes = (*flat.shape[:-1], width)
    return lax.gather(flat, starts[:, None], axes, sizes, mode="promise_in_bounds")
