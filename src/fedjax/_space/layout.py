"""Converts arrays between the user's axis order and the internal one.

In user order the channels may be on any axis, or absent, and a companion of the image, such as a
mask, may lack the batch or the channels. In internal order every array has the same axes, so all
broadcast against each other, and it includes the ghost cells beyond any zero border.
"""

import dataclasses
import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.types import AnyArray, ArrayT

# From so many channels, they are a last axis long enough to vectorise.
_MANY_CHANNELS = 16
# Beyond so many values in a sample, it is better cut into channels that fit the cache.
_MAX_SAMPLE = 1 << 20


class _Reading(NamedTuple):
    """One way to understand the shape of a user's array.

    Attributes:
        given: The shape that the user may pass.
        full: The same in user order still, but with length 1 for each axis that it leaves out.
    """

    given: tuple[int, ...]
    full: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the batch, channel and spatial axes lie in an array of the user's.

    Internal order is (*batch, channel, *spatial), since stencils need a long last axis.

    Attributes:
        shape: The shape of the user's array.
        channel_axis: Its channel axis, counted from 0, or None. Internal arrays always have one.
        batch_ndim: How many of its first axes are batch axes.
        channels_last: Whether internal order is (*batch, *spatial, channel) instead.
        ghost_widths: For each spatial axis, the ghost cells that internal arrays have beyond
            either border. Empty if there are none.
    """

    shape: tuple[int, ...]
    channel_axis: int | None = None
    batch_ndim: int = 0
    channels_last: bool = False
    ghost_widths: tuple[int, ...] = ()

    def with_fastest_channel_axis(self) -> "Layout":
        """This layout, with `channels_last` if the user's are last and that is the faster order."""
        sample = self.channels, *self.spatial
        channels_last = (
            self.channel_axis == len(self.shape) - 1
            and is_static_shape(sample)
            and self.channels >= _MANY_CHANNELS
            and math.prod(sample) <= _MAX_SAMPLE
        )
        return dataclasses.replace(self, channels_last=channels_last)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.shape[: self.batch_ndim]

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def spatial(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.spatial_axes)

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        """Those of the user's array."""
        return tuple(a for a in range(self.batch_ndim, len(self.shape)) if a != self.channel_axis)

    @property
    def internal_spatial(self) -> tuple[int, ...]:
        """The spatial shape of internal arrays, ghost cells included."""
        sizes_and_widths = zip_longest(self.spatial, self.ghost_widths, fillvalue=0)
        return tuple(size + 2 * width for size, width in sizes_and_widths)

    def with_ghost_cells_inside(self) -> "Layout":
        """The layout of an array in user order that has the ghost cells as ordinary pixels."""
        shape = [*self.batch, *self.internal_spatial]
        if self.channel_axis is not None:
            shape.insert(self.channel_axis, self.channels)
        return dataclasses.replace(self, shape=tuple(shape), ghost_widths=())

    def _ghost_widths_by_axis(self) -> dict[int, int]:
        """The width of the ghost cells, for each internal axis that has any."""
        widths = enumerate(self.ghost_widths, self._internal_axis(0))
        return {axis: width for axis, width in widths if width}

    def _with_ghost_cells(self, array: AnyArray) -> AnyArray:
        """An internal array, extended by repeating its border."""
        for axis, width in self._ghost_widths_by_axis().items():
            leading = (slice(None),) * axis
            first, last = array[*leading, :1], array[*leading, -1:]
            concatenate = np.concatenate if isinstance(array, np.ndarray) else jnp.concatenate
            array = concatenate([first] * width + [array] + [last] * width, axis)
        return array

    def without_ghost_cells(self, array: Array) -> Array:
        """An internal array, cropped to the user's pixels."""
        for axis, width in self._ghost_widths_by_axis().items():
            array = lax.slice_in_dim(array, width, -width, axis=axis)
        return array

    @property
    def internal_ndim(self) -> int:
        return len(self.shape) + (self.channel_axis is None)

    @property
    def internal_channel_axis(self) -> int:
        return -1 if self.channels_last else self.batch_ndim

    def without_batch_axis(self) -> "Layout":
        """The layout without the first batch axis."""
        channel_axis = None if self.channel_axis is None else self.channel_axis - 1
        return dataclasses.replace(
            self, shape=self.shape[1:], channel_axis=channel_axis, batch_ndim=self.batch_ndim - 1
        )

    def to_internal(self, array: ArrayT, name: str = "u", tail: tuple[int, ...] = ()) -> ArrayT:
        """A scalar, or an array with a value for each pixel or each entry, in internal order.

        Axes that it lacks get length 1, and ghost cells repeat the border. NumPy arrays stay so.
        For data of shape (B, H, W, C) it may have these shapes. The first that fits counts.

            (B, H, W)                       -> (B, 1, H, W), where B may also be 1 or absent
            (B, H, W, C) or (B, H, W, 1)    -> (B, C, H, W) or (B, 1, H, W), likewise
            (C,), on whichever axis         -> (1, C, 1, 1)
            any that NumPy would broadcast  -> (B or 1, C or 1, H, W), or without the pixels
                                               (B or 1, C or 1, 1, 1) if they all share one value

        Args:
            name: What messages call the array.
            tail: The shape of each value, such as (2, 2) for a tensor. These axes stay last.
        """
        shape = tuple(array.shape)
        if shape == tail:
            return cast(ArrayT, array.reshape((1,) * self.internal_ndim + tail))
        channel_counts = [None] if self.channel_axis is None else [None, self.channels, 1]
        readings = self._readings(channel_counts)
        matches = [reading.full for reading in readings if reading.given + tail == shape]
        own_axes = len(shape) - len(tail)
        if own_axes > 0 and shape[own_axes:] == tail:
            matches += self._broadcast_readings(shape[:own_axes])
        if not matches:
            options = dict.fromkeys([self.batch + self.spatial + tail, self.shape + tail])
            raise ValueError(
                f"{name} has shape {shape}, which does not fit data of shape {self.shape}. "
                f"Give it shape {' or '.join(map(str, options))}, or one that broadcasts to it."
            )
        full = array.reshape(_first_match(name, shape, matches, tail) + tail)
        order = [axis for axis in range(self.internal_ndim) if axis != self._full_channel_axis]
        order.insert(len(order) if self.channels_last else self.batch_ndim, self._full_channel_axis)
        order += range(self.internal_ndim, self.internal_ndim + len(tail))
        return cast(ArrayT, self._with_all_pixels(full.transpose(order)))

    def _broadcast_readings(self, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Like `_Reading.full`, for one value for each channel, and by NumPy's rule."""
        readings = []
        if self.channel_axis is not None and shape == (self.channels,):
            axes = range(len(self.shape))
            readings.append(tuple(self.channels if a == self.channel_axis else 1 for a in axes))
        padded = (1,) * (len(self.shape) - len(shape)) + shape
        pairs = zip(padded, self.shape, strict=False)
        if len(padded) == len(self.shape) and all(size in (1, full) for size, full in pairs):
            readings.append(padded + (1,) * (self.channel_axis is None))
        return readings

    def _with_all_pixels(self, array: AnyArray) -> AnyArray:
        """An internal array with all pixels and ghost cells, unless they share a number."""
        first, end = self._internal_axis(0), self._internal_axis(len(self.spatial))
        if array.shape[first:end] != self.spatial:
            if all(size == 1 for size in array.shape[first:end]) and array.dtype != bool:
                return array
            broadcast = np.broadcast_to if isinstance(array, np.ndarray) else jnp.broadcast_to
            array = broadcast(array, (*array.shape[:first], *self.spatial, *array.shape[end:]))
        return self._with_ghost_cells(array)

    def without_unit_pixels(self, array: ArrayT) -> ArrayT:
        """`array` without its spatial axes, if it has all axes, and length 1 along those."""
        if array.ndim != len(self.shape) or any(array.shape[a] != 1 for a in self.spatial_axes):
            return array
        return cast(ArrayT, array.squeeze(self.spatial_axes))

    def side(self, axis: int) -> "Layout":
        """The layout of an array over one side, which lacks the spatial `axis`."""
        gone, channel_axis = self.spatial_axes[axis], self.channel_axis
        return dataclasses.replace(
            self,
            shape=self.shape[:gone] + self.shape[gone + 1 :],
            channel_axis=None if channel_axis is None else channel_axis - (channel_axis > gone),
            ghost_widths=self.ghost_widths[:axis] + self.ghost_widths[axis + 1 :],
        )

    def side_to_user(self, array: Array, axis: int) -> Array:
        """The inverse of `side_to_internal`, for an array with a value for each entry."""
        return self.side(axis).to_user(jnp.squeeze(array, self._internal_axis(axis)))

    def along_axis(self, values: ArrayT, axis: int) -> ArrayT:
        """A value for each position along a spatial `axis`, in internal order."""
        shape = [1] * self.internal_ndim
        shape[self._internal_axis(axis)] = len(values)
        return cast(ArrayT, values.reshape(shape))

    def side_to_internal(self, array: ArrayT, axis: int, name: str) -> ArrayT:
        """Values over one side, in internal order, with length 1 along the spatial `axis`.

        They have the shapes of `to_internal` without that axis, or one value for each channel.
        """
        side = self.side(axis)
        if self.channel_axis is not None and array.shape == (self.channels,):
            if array.shape != side.spatial:
                return self.per_channel(array)
            checks.warn(
                f"{name} has shape {array.shape}, which fits both the side and the channels. It is "
                f"read as values along the side. Give it shape {side.shape} to say which you mean."
            )
        try:
            internal = side.to_internal(array, name)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, but a side across spatial axis {axis} has shape "
                f"{side.shape}. Pass a number, or an array of that shape."
            ) from None
        place = self._internal_axis(axis)
        return cast(ArrayT, internal.reshape(*internal.shape[:place], 1, *internal.shape[place:]))

    def side_of(self, array: AnyArray, axis: int, outward: int) -> AnyArray:
        """The first (`outward` = −1) or the last layer of an internal array along `axis`."""
        layer = slice(0, 1) if outward < 0 else slice(-1, None)
        return array[*(slice(None),) * self._internal_axis(axis), layer]

    def added_to_side(self, array: Array, layer: AnyArray, axis: int, outward: int) -> Array:
        """An internal array, with `layer` added to its `side_of`."""
        axis_of_array = self._internal_axis(axis)
        start = 0 if outward < 0 else array.shape[axis_of_array] - 1
        total = self.side_of(array, axis, outward) + layer
        return lax.dynamic_update_slice_in_dim(array, total, start, axis_of_array)

    def _internal_axis(self, spatial_axis: int) -> int:
        return self.batch_ndim + (not self.channels_last) + spatial_axis

    @property
    def _full_channel_axis(self) -> int:
        """The channel axis of a `_Reading.full`. If the user's data has none, it is appended."""
        return len(self.shape) if self.channel_axis is None else self.channel_axis

    def _readings(self, channel_counts: Sequence[int | None]) -> list[_Reading]:
        """The shapes that an array on these pixels may have, the preferred ones first.

        Each of `channel_counts` is a length of the channel axis, or None for no such axis. With
        each, the batch axes may be the data's, absent, or all of length 1.
        """
        split = self._full_channel_axis - self.batch_ndim
        ones = (1,) * self.batch_ndim
        readings = []
        for channels in channel_counts:
            full = (*self.spatial[:split], channels or 1, *self.spatial[split:])
            given = self.spatial if channels is None else full
            readings += [
                _Reading(self.batch + given, self.batch + full),
                _Reading(given, ones + full),
                _Reading(ones + given, ones + full),
            ]
        return readings

    def for_guide(self, shape: tuple[int, ...]) -> "Layout":
        """The layout of an image of `shape` with the same pixels, but any number of channels."""
        channel_axis = self._full_channel_axis
        from_end = channel_axis - self.internal_ndim  # The guide may lack the batch axes.
        channel_counts = [None, shape[from_end]] if len(shape) >= -from_end else [None]
        readings = self._readings(channel_counts)
        matches = [reading.full for reading in readings if reading.given == shape]
        if not matches:
            raise ValueError(
                f"guide has shape {shape}, which does not fit data of shape {self.shape}. Give it "
                f"shape {self.batch + self.spatial}, or that with channels as axis {channel_axis}."
            )
        full = _first_match("guide", shape, matches)
        if shape == self.spatial and not self.batch_ndim:
            return dataclasses.replace(self, shape=shape, channel_axis=None)
        return dataclasses.replace(self, shape=full, channel_axis=channel_axis)

    def to_user(self, state: Array) -> Array:
        """The inverse of `to_internal`, for an array with a value for each entry."""
        state = self.without_ghost_cells(state)
        if self.channel_axis is None:
            return jnp.squeeze(state, self.internal_channel_axis)
        return jnp.moveaxis(state, self.internal_channel_axis, self.channel_axis)

    def per_channel(self, values: ArrayT) -> ArrayT:
        """A scalar, or values of shape (channel,) or (*batch, channel), in internal order."""
        batch = values.shape[:-1]
        shape = [*batch] + [1] * (self.internal_ndim - len(batch))
        shape[self.internal_channel_axis] = values.shape[-1] if values.ndim else 1
        return cast(ArrayT, values.reshape(shape))


def _first_match(
    name: str, shape: tuple[int, ...], matches: list[tuple[int, ...]], tail: tuple[int, ...] = ()
) -> tuple[int, ...]:
    """The preferred full shape, with a warning if `shape` can be read in several ways.

    For data of shape (8, 8, 8, 8), a mask of shape (8, 8, 8) may be (B, H, W) or (H, W, C).
    """
    if len(set(matches)) > 1:
        first, second, *_ = dict.fromkeys(full + tail for full in matches)
        checks.warn(
            f"{name} has shape {shape}, which fits the axes of the data in more than one way. It "
            f"is read as {first}, and not as {second}. Give it one of those shapes, with the axes "
            "of length 1, to say which you mean."
        )
    return matches[0]
