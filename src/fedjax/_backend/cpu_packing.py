"""Frames in which XLA's CPU back end vectorises a stencil completely.

A padded or rolled neighbour costs a test at every pixel. Here each image is flat, so that a
neighbour lies at a constant distance. The benchmark's `tactics` section shows what that gains.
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

# Long enough to vectorise, and no power of two, which would alias in the cache.
_LONG_ROW, _SHORT_ROW = 400, 80
_VECTOR = 8


@dataclasses.dataclass(frozen=True)
class _Packed(GridPacking):
    reach: int = 1

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def _distance(self, offset: Offset) -> int:
        return sum(step * math.prod(self.shape[axis + 1 :]) for axis, step in enumerate(offset))

    def shift(self, array: Array, offset: Offset) -> Array:
        if array.shape[-2] == 1 or not any(offset):
            return array

        def backward(_: Array, cotangent: Array) -> tuple[Array]:
            return (self._read(cotangent, opposite(offset)),)  # JAX's own may scatter.

        return self.backend.custom_vjp(lambda array: self._read(array, offset), backward)(array)

    def _read(self, array: Array, offset: Offset) -> Array:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class PixelRows(_Packed):
    """(*batch, pixel, channel), for many channels, between margins that no link reaches."""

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
        # Every axis wraps, and closed links mask that.
        return array.at[..., _rolled(self.shape, offset), :].get(mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True)
class FlatRows(_Packed):
    """(*batch, channel, row, column): each image flat, between margins that no link reaches."""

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
        leading, own = array.shape[: self.axes[0]], array.shape[self.axes[0] :]
        if math.prod(own) == 1:
            return array.reshape(*leading, 1, 1)
        rows, before = math.ceil(self.pixels / self.width), self.margin * self.width
        flat = jnp.broadcast_to(array, leading + self.shape).reshape(*leading, self.pixels)
        widths = [(0, 0)] * len(leading) + [(before, before + rows * self.width - self.pixels)]
        packed = jnp.pad(flat, widths).reshape(*leading, rows + 2 * self.margin, self.width)
        return self.backend.materialize(packed)

    def unpack(self, array: Array) -> Array:
        start = self.margin * self.width
        return _flat(array)[..., start : start + self.pixels].reshape(array.shape[:-2] + self.shape)

    def _read(self, array: Array, offset: Offset) -> Array:
        return _rows(array, np.arange(array.shape[-2]) * self.width + self._distance(offset))

    def halo(self, offsets: tuple[Offset, ...]) -> int | None:
        return math.ceil(max(abs(self._distance(offset)) for offset in offsets) / self.width)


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
        step, rows = offset[-1], _rolled(self.shape[:-1], offset[:-1]) + 1

        def starts(step: int) -> np.ndarray:
            return np.r_[0, rows * self.width + step, (len(rows) + 1) * self.width]

        def read(step: int) -> Array:
            return _rows(array, starts(step))

        if not (step and self.periodic[-1]):
            return read(step)
        column = lax.broadcasted_iota(np.int32, array.shape, array.ndim - 1)
        within = column < self.width - step if step > 0 else column >= -step
        if abs(step) == 1:  # One value for each row is quicker to read than a second row.
            wrapped = _rows(array, starts((self.width - 1) * (step < 0)), 1)
            return jnp.where(within, read(step), wrapped)
        return jnp.where(within, read(step), read(step - int(np.sign(step)) * self.width))

    def halo(self, offsets: tuple[Offset, ...]) -> int | None:
        return None


def packed(plain: GridPacking, reach: int) -> GridPacking:
    """The packed frame that suits the grid, or `plain` if its rows would be too short."""
    fields = plain.shape, plain.periodic, plain.channels_last, plain.backend, reach
    if plain.channels_last:
        return PixelRows(*fields)
    if any(plain.periodic):
        suits = len(plain.shape) > 1 and plain.shape[-1] >= 2 * _VECTOR
        return PeriodicRows(*fields) if suits else plain
    flat = FlatRows(*fields)
    return flat if flat.pixels >= 4 * flat.margin * flat.width else plain


@functools.lru_cache(maxsize=64)
def _rolled(shape: tuple[int, ...], offset: Offset) -> np.ndarray:
    """For each pixel of a torus, the number of its neighbour."""
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return np.roll(numbers, opposite(offset), range(len(shape))).ravel()


def _pad_rows(array: Array, before: int, after: int) -> Array:
    """With so many more rows at its ends, or fewer. XLA would crop last, and store the rest."""
    kept = array[..., max(-before, 0) : array.shape[-2] + min(after, 0), :]
    return jnp.pad(kept, [(0, 0)] * (array.ndim - 2) + [(max(before, 0), max(after, 0)), (0, 0)])


def _flat(array: Array) -> Array:
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def _rows(array: Array, starts: np.ndarray, width: int = 0) -> Array:
    """The rows that begin at `starts` in each flat image."""
    flat, leading, width = _flat(array), array.ndim - 2, width or array.shape[-1]
    starts = np.clip(starts, 0, flat.shape[-1] - width).astype(np.int32)
    axes = lax.GatherDimensionNumbers((*range(leading), leading + 1), (), (leading,))
    sizes = (*flat.shape[:-1], width)
    return lax.gather(flat, starts[:, None], axes, sizes, mode="promise_in_bounds")
