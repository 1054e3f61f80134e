"""Between the user's axis order and the inner one, (*batch, channel, *spatial)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the batch, channel and spatial axes lie in an array of the user's.

    Stencils run several times faster when the innermost axis is spatial, so the channels
    move to the front once, outside every loop.
    """

    shape: tuple[int, ...]
    channel_axis: int | None = None
    batch_ndim: int = 0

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

    def inward(self, array: Any, name: str = "u", tail: tuple[int, ...] = ()) -> Any:
        """A scalar, or an array with a value per pixel or per entry, in the inner order.

        Axes that it lacks get length 1, and the `tail` axes stay last. NumPy arrays stay so.
        """
        ndim = len(self.spatial)
        shape = tuple(array.shape)
        if shape == tail:
            return array.reshape((1,) * (self.batch_ndim + 1 + ndim) + tail)
        if shape == self.batch + self.spatial + tail:
            return array.reshape((*self.batch, 1, *self.spatial, *tail))
        if self.channel_axis is not None:
            shared = (*self.shape[: self.channel_axis], 1, *self.shape[self.channel_axis + 1 :])
            if shape in (self.shape + tail, shared + tail):
                order = [axis for axis in range(len(shape)) if axis != self.channel_axis]
                order.insert(self.batch_ndim, self.channel_axis)
                return array.transpose(order)
        if shape == self.spatial + tail:
            return array.reshape((1,) * (self.batch_ndim + 1) + shape)
        options = dict.fromkeys([self.batch + self.spatial + tail, self.shape + tail])
        raise ValueError(
            f"{name} has shape {shape}, which does not fit data of shape {self.shape}. "
            f"Give it shape {' or '.join(map(str, options))}."
        )

    def of_guide(self, shape: tuple[int, ...]) -> "Layout":
        """The layout of an image with the same pixels, but perhaps other channels."""
        axis = len(self.shape) if self.channel_axis is None else self.channel_axis
        pixels = self.batch + self.spatial
        if shape == pixels:
            return Layout(shape, None, self.batch_ndim)
        if shape[:axis] + shape[axis + 1 :] == pixels:
            return Layout(shape, axis, self.batch_ndim)
        raise ValueError(
            f"guide has shape {shape}, which does not fit data of shape {self.shape}. "
            f"Give it shape {pixels}, or that with channels inserted as axis {axis}."
        )

    def outward(self, state: Array) -> Array:
        """The inverse of `inward`, for an array with a value per entry."""
        if self.channel_axis is None:
            return jnp.squeeze(state, self.batch_ndim)
        return jnp.moveaxis(state, self.batch_ndim, self.channel_axis)

    def per_channel(self, values: Any) -> Any:
        """A scalar or one value per channel, shaped to broadcast against the inner order."""
        return values.reshape((1,) * self.batch_ndim + (-1,) + (1,) * len(self.spatial))
