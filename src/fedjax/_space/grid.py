"""The domain: its pixels, their spacing, and which neighbours are linked."""

import dataclasses
import functools
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._base import guards
from fedjax._base.pytree import pytree, static
from fedjax._space.layout import Layout

Boundary = Literal["reflect", "periodic"]
Offset = tuple[int, ...]

# A sum that is written out fuses with the work around it; a reduction does not.
_MAX_FUSED_CHANNELS = 4


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


def shift(array: Array, offset: Offset, periodic: bool) -> Array:
    """The array whose value at pixel p is `array[p + offset]`; zero beyond a border."""
    if periodic:
        return jnp.roll(array, opposite(offset), range(-len(offset), 0))
    sizes = array.shape[-len(offset) :]
    steps = [max(-size, min(step, size)) for step, size in zip(offset, sizes, strict=True)]
    widths = [(0, 0, 0)] * (array.ndim - len(offset)) + [(-step, step, 0) for step in steps]
    return lax.pad(array, np.zeros((), array.dtype), widths)


@pytree
class Grid:
    """A regular grid. Arrays on it have the axes (*batch, channel, *spatial).

    A reflecting border and the rim of an invalid region are the same thing: closed links.
    """

    valid: Array | None
    layout: Layout = static()
    spacing: tuple[float, ...] = static()
    periodic: bool = static()

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    @property
    def channel_axis(self) -> int:
        return self.layout.batch_ndim

    @property
    def axes(self) -> tuple[Offset, ...]:
        """The offset to the next pixel along each axis."""
        return tuple(tuple(int(a == b) for b in range(self.ndim)) for a in range(self.ndim))

    def squared_length(self, offset: Offset) -> float:
        return sum((step * h) ** 2 for step, h in zip(offset, self.spacing, strict=True))

    def radius(self, offsets: tuple[Offset, ...] | None = None) -> float:
        """Gershgorin's bound on ρ(A) for unit diffusivity along `offsets`, by default the axes."""
        return sum(4 / self.squared_length(offset) for offset in offsets or self.axes)

    def shift(self, array: Array, offset: Offset) -> Array:
        """As the function `shift`, for an array that may have length 1 on spatial axes."""
        sizes = zip(array.shape[-self.ndim :], self.layout.spatial, offset, strict=True)
        shape = tuple(size if step else own for own, size, step in sizes)
        array = jnp.broadcast_to(array, array.shape[: -self.ndim] + shape)
        return shift(array, offset, self.periodic)

    def is_open(self, offset: Offset) -> Array:
        """Whether each pixel p is linked to p + offset."""
        rank = self.channel_axis + 1 + self.ndim
        masks = [jnp.ones((1,) * rank, bool)]
        if self.valid is not None:
            masks = [self.valid, self.shift(self.valid, offset)]
        elif not self.periodic:
            for axis, (step, size) in enumerate(zip(offset, self.layout.spatial, strict=True)):
                if step:
                    shape = [1] * rank
                    shape[axis - self.ndim] = size
                    neighbour = jnp.arange(size).reshape(shape) + step
                    masks.append((neighbour >= 0) & (neighbour < size))
        return functools.reduce(jnp.logical_and, masks)

    def inside(self, array: Array) -> Array:
        """`array` with zeros at invalid pixels, so that no NaN or gradient passes there."""
        return array if self.valid is None else jnp.where(self.valid, array, 0)

    def shared(self) -> "Grid":
        """The grid for what all channels share: a pixel is valid if it is in any channel."""
        if self.valid is None:
            return self
        return dataclasses.replace(self, valid=self.valid.any(self.channel_axis, keepdims=True))

    def under(self, image: Array) -> "Grid":
        """The grid for an image that may have other channels than the state, as a guide may."""
        return self if image.shape[self.channel_axis] == self.layout.channels else self.shared()

    def channel_sum(self, array: Array) -> Array:
        channels = array.shape[self.channel_axis]
        if channels > _MAX_FUSED_CHANNELS:
            return array.sum(self.channel_axis, keepdims=True)
        return functools.reduce(jnp.add, jnp.split(array, channels, self.channel_axis))

    def guard(self, value: Array, ok: Any, message: str) -> Array:
        """`value`, with NaN in each sample where `ok` fails at a valid pixel."""
        ok = ok if self.valid is None else ok | ~self.valid
        return guards.guard(value, ok, message, 1 + self.ndim)

    def difference(self, image: Array, offset: Offset) -> Array:
        """`image[p + offset] − image[p]` over open links, and zero over closed ones."""
        return jnp.where(self.is_open(offset), self.shift(image, offset) - image, 0)

    def gradient(self, image: Array) -> list[Array]:
        """Central differences along each axis."""
        return [
            (self.difference(image, axis) - self.difference(image, opposite(axis))) * (0.5 / h)
            for axis, h in zip(self.axes, self.spacing, strict=True)
        ]
