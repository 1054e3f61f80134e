"""Between the user's axis order and the inner one."""

import dataclasses
import math
from itertools import zip_longest

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.types import Numbers

# From so many channels, they fill the vector units themselves.
_MANY_CHANNELS = 16
# Beyond so many values in a sample, it is better cut into channels that fit the cache.
_MAX_SAMPLE = 1 << 20


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the batch, channel and spatial axes lie in an array of the user's.

    The inner order is (*batch, channel, *spatial), since stencils need a long last axis.
    With `channels_last` it is (*batch, *spatial, channel).
    """

    shape: tuple[int, ...]
    channel_axis: int | None = None
    batch_ndim: int = 0
    channels_last: bool = False
    # Along each spatial axis, the pixels that inner arrays have beyond either border.
    ghost_widths: tuple[int, ...] = ()

    def with_fastest_channel_axis(self) -> "Layout":
        """This layout, with many channels left where they are."""
        sizes = self.channels, *self.spatial
        stay = self.channel_axis == len(self.shape) - 1 and is_static_shape(sizes)
        stay = stay and self.channels >= _MANY_CHANNELS and math.prod(sizes) <= _MAX_SAMPLE
        return dataclasses.replace(self, channels_last=stay)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.shape[: self.batch_ndim]

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def spatial(self) -> tuple[int, ...]:
        axes = range(self.batch_ndim, len(self.shape))
        return tuple(self.shape[axis] for axis in axes if axis != self.channel_axis)

    @property
    def padded(self) -> tuple[int, ...]:
        """The spatial shape of inner arrays."""
        return tuple(
            n + 2 * rim for n, rim in zip_longest(self.spatial, self.ghost_widths, fillvalue=0)
        )

    def with_ghost_cells_inside(self) -> "Layout":
        """The layout of an array that has the rim's pixels too."""
        shape = [*self.batch, *self.padded]
        if self.channel_axis is not None:
            shape.insert(self.channel_axis, self.channels)
        return dataclasses.replace(self, shape=tuple(shape), ghost_widths=())

    def _rims(self) -> list[tuple[int, int]]:
        """The inner axes that have a rim, each with its width."""
        first = self.batch_ndim + (not self.channels_last)
        return [(axis, width) for axis, width in enumerate(self.ghost_widths, first) if width]

    def without_ghost_cells(self, array: Array) -> Array:
        """An inner array without the rim."""
        for axis, width in self._rims():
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
        axis = None if self.channel_axis is None else self.channel_axis - 1
        return Layout(
            self.shape[1:], axis, self.batch_ndim - 1, self.channels_last, self.ghost_widths
        )

    def to_internal(self, array: Numbers, name: str = "u", tail: tuple[int, ...] = ()) -> Numbers:
        """A scalar, or an array with a value per pixel or per entry, in the inner order.

        Axes that it lacks get length 1, and the `tail` axes stay last. A rim repeats the border.
        NumPy arrays stay so.
        """
        shape = tuple(array.shape)
        if shape == tail:
            return array.reshape((1,) * self.internal_ndim + tail)
        readings = [
            full
            for channels in dict.fromkeys([None, self.channels, 1])
            for given, full in self._shapes(channels)
            if given + tail == shape and (channels is None or self.channel_axis is not None)
        ]
        if not readings:
            options = dict.fromkeys([self.batch + self.spatial + tail, self.shape + tail])
            raise ValueError(
                f"{name} has shape {shape}, which does not fit data of shape {self.shape}. "
                f"Give it shape {' or '.join(map(str, options))}."
            )
        order = [axis for axis in range(self.internal_ndim) if axis != self._channel]
        order.insert(len(order) if self.channels_last else self.batch_ndim, self._channel)
        order += range(len(order), len(order) + len(tail))
        array = array.reshape(_first(name, shape, readings) + tail).transpose(order)
        for axis, width in self._rims():
            ends = (array[(slice(None),) * axis + (end,)] for end in (slice(1), slice(-1, None)))
            parts = [next(ends)] * width + [array] + [next(ends)] * width
            array = (np if isinstance(array, np.ndarray) else jnp).concatenate(parts, axis)
        return array

    @property
    def _channel(self) -> int:
        return len(self.shape) if self.channel_axis is None else self.channel_axis

    def _shapes(self, channels: int | None) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The shapes that an array with so many channels may have, each beside its full form."""
        split, ones = self._channel - self.batch_ndim, (1,) * self.batch_ndim
        full = (*self.spatial[:split], channels or 1, *self.spatial[split:])
        given = self.spatial if channels is None else full
        batches = (self.batch, self.batch), ((), ones), (ones, ones)
        return [(batch + given, filled + full) for batch, filled in batches]

    def for_guide(self, shape: tuple[int, ...]) -> "Layout":
        """The layout of an image with the same pixels, but perhaps other channels."""
        place = self._channel - self.internal_ndim
        counts = [None, shape[place]] if len(shape) >= -place else [None]
        readings = [full for n in counts for given, full in self._shapes(n) if given == shape]
        if not readings:
            raise ValueError(
                f"guide has shape {shape}, which does not fit data of shape {self.shape}. Give it "
                f"shape {self.batch + self.spatial}, or that with channels as axis {self._channel}."
            )
        full = _first("guide", shape, readings)
        if shape == self.spatial and not self.batch_ndim:
            return dataclasses.replace(self, shape=shape, channel_axis=None)
        return dataclasses.replace(self, shape=full, channel_axis=self._channel)

    def to_user(self, state: Array) -> Array:
        """The inverse of `inward`, for an array with a value per entry."""
        state = self.without_ghost_cells(state)
        if self.channel_axis is None:
            return jnp.squeeze(state, self.internal_channel_axis)
        return jnp.moveaxis(state, self.internal_channel_axis, self.channel_axis)

    def per_channel(self, values: Numbers) -> Numbers:
        """A scalar, or values of shape (channel,) or (*batch, channel), in the inner order."""
        shape = [*values.shape[:-1], *[1] * (self.internal_ndim - len(values.shape[:-1]))]
        shape[self.internal_channel_axis] = values.shape[-1] if values.ndim else 1
        return values.reshape(shape)


def _first(name: str, shape: tuple[int, ...], readings: list[tuple[int, ...]]) -> tuple[int, ...]:
    if len(set(readings)) > 1:
        checks.warn(
            f"{name} has shape {shape}, which may lack the features or the batch. It is read as "
            f"{readings[0]}. Add an axis of length 1 to say which you mean."
        )
    return readings[0]
