"""The domain: its pixels, their spacing, and which neighbours are linked."""

import functools
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._base.pytree import pytree, replaced, static
from fedjax._base.types import Numbers, Offset, Tree
from fedjax._device.device import Device
from fedjax._device.frame import Frame, opposite
from fedjax._equation import guards
from fedjax._space.layout import Layout

Boundary = Literal["reflect", "periodic"]

# A sum that is written out fuses with the work around it; a reduction does not.
_MAX_FUSED_CHANNELS = 4


@pytree
class Grid:
    """A regular grid, whose arrays lie as its `frame` says.

    A reflecting border and the rim of an invalid region are the same thing: closed links.
    """

    valid: Numbers | None
    layout: Layout = static()
    spacing: tuple[float, ...] = static()
    frame: Frame = static()
    # Each pixel's place along each axis, counted from 1, so that a frame's own padding has 0.
    places: tuple[Array, ...] | None = None

    @classmethod
    def of(
        cls,
        layout: Layout,
        spacing: tuple[float, ...],
        periodic: tuple[bool, ...],
        valid: Numbers | None = None,
    ) -> "Grid":
        return cls(valid, layout, spacing, Frame(layout.spatial, periodic, layout.channels_last))

    def placed(self, device: Device, reach: int | None) -> "Grid":
        """The grid on `device`: packed for links of up to `reach` pixels, unless that is None."""
        frame = replaced(self.frame, device=device)
        frame = frame if reach is None else device.frame(frame, reach)
        valid = None if self.valid is None else frame.pack(self.valid)
        places = tuple(frame.pack(self._place(axis)) for axis in range(self.ndim))
        return replaced(self, valid=valid, frame=frame, places=places)

    def _place(self, axis: int) -> Array:
        if self.places is not None:
            return self.places[axis]
        size, shape = self.layout.spatial[axis], [1] * self.layout.inner_ndim
        shape[place := self.frame.axes[axis]] = size
        short = isinstance(size, int) and size < 2**15 - 1
        return 1 + lax.broadcasted_iota(np.int16 if short else np.int32, shape, len(shape) + place)

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    @property
    def channel_axis(self) -> int:
        return self.layout.inner_channel_axis

    @property
    def axes(self) -> tuple[Offset, ...]:
        """The offset to the next pixel along each axis."""
        return tuple(tuple(int(a == b) for b in range(self.ndim)) for a in range(self.ndim))

    def squared_length(self, offset: Offset) -> float:
        return sum((step * h) ** 2 for step, h in zip(offset, self.spacing, strict=True))

    def radius(self, offsets: tuple[Offset, ...] | None = None) -> float:
        """Gershgorin's bound on ρ(A) for unit diffusivity along `offsets`, by default the axes."""
        return sum(4 / self.squared_length(offset) for offset in offsets or self.axes)

    def enter(self, array: Numbers, like: Array) -> Array:
        """An array in the layout's inner order, in this frame and the type of `like`."""
        return self.frame.pack(jnp.asarray(array, like.dtype))

    def stored(self, values: Tree) -> Tree:
        return self.frame.stored(values)

    def shift(self, array: Array, offset: Offset) -> Array:
        """`array[p + offset]` wherever that link is open."""
        return self.frame.shift(array, offset)

    def is_open(self, offset: Offset) -> Array:
        """Whether each pixel p is linked to p + offset."""
        masks = [] if self.valid is None else [self.valid, self.shift(self.valid, offset)]
        for axis, step in enumerate(offset):
            if step:
                place, step = self._place(axis), 0 if self.frame.periodic[axis] else step
                masks.append(place > max(-step, 0))
                masks += [place <= self.layout.spatial[axis] - step] if step > 0 else []
        return functools.reduce(jnp.logical_and, masks)

    def inside(self, array: Array) -> Array:
        """`array` with zeros at invalid pixels, so that no NaN or gradient passes there."""
        return array if self.valid is None else jnp.where(self.valid, array, 0)

    def shared(self) -> "Grid":
        """The grid for what all channels share: a pixel is valid if it is in any channel."""
        if self.valid is None:
            return self
        return replaced(self, valid=self.valid.any(self.channel_axis, keepdims=True))

    def under(self, image: Numbers) -> "Grid":
        """The grid for an image that may have other channels than the state, as a guide may."""
        return self if image.shape[self.channel_axis] == self.layout.channels else self.shared()

    def channel_sum(self, array: Array) -> Array:
        channels = array.shape[self.channel_axis]
        if channels > _MAX_FUSED_CHANNELS:
            return array.sum(self.channel_axis, keepdims=True)
        return functools.reduce(jnp.add, jnp.split(array, channels, self.channel_axis))

    def guard(self, value: Array, ok: Array, message: str) -> Array:
        """`value`, with NaN in each sample where `ok` fails at a valid pixel."""
        ok = ok if self.valid is None else ok | ~self.valid
        return guards.guard(value, ok, message, self.layout.batch_ndim)

    def _difference(self, image: Array, offset: Offset) -> Array:
        return self.is_open(offset).astype(image.dtype) * (self.shift(image, offset) - image)

    def slopes(self, image: Array) -> list[Array]:
        """Forward differences along each axis. Here and below, a closed link counts as flat."""
        image, pairs = self.stored(image), zip(self.axes, self.spacing, strict=True)
        return self.frame.kept([self._difference(image, a) / h for a, h in pairs])

    def gradient(self, image: Array) -> list[Array]:
        """Central differences along each axis."""
        image = self.stored(image)
        return self.frame.kept(
            [
                (self._difference(image, axis) - self._difference(image, opposite(axis)))
                * (0.5 / h)
                for axis, h in zip(self.axes, self.spacing, strict=True)
            ]
        )
