"""How the arrays of a grid lie in memory during a loop, and how a pixel's neighbour is read.

A call packs its arrays once, before the first cycle, and unpacks its result after the last. Between
the two, code touches the pixel axes only through `shift`, and so works with every packing.
"""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.fusion import FusionControl
from fedjax._core.arrays import is_static_shape
from fedjax._core.types import Offset, Shape

T = TypeVar("T")


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


class Packing:
    """The packing that leaves arrays as they are. Matrices and graphs use it."""

    def pack(self, array: Array) -> Array:
        return array

    def unpack(self, array: Array) -> Array:
        return array

    def pack_in_step(self, array: Array) -> Array:
        """`pack`, within a loop."""
        return self.pack(array)


@dataclasses.dataclass(frozen=True)
class GridPacking(Packing):
    """The plain packing of a grid, which leaves arrays in the internal order.

    That order is (*batch, channel, *spatial), or (*batch, *spatial, channel) with `channels_last`.
    Any axis may have length 1, and then broadcasts.

    Attributes:
        shape: The spatial shape.
        periodic: Whether each spatial axis wraps around.
    """

    shape: Shape
    periodic: tuple[bool, ...]
    channels_last: bool
    backend: FusionControl = dataclasses.field(default_factory=FusionControl)

    @property
    def axes(self) -> range:
        """The spatial axes of an array before it is packed, as negative numbers."""
        return range(-len(self.shape) - self.channels_last, -self.channels_last)

    @property
    def pixel_axes(self) -> tuple[int, ...]:
        """The axes along which the pixels of a packed array lie, as negative numbers."""
        return tuple(self.axes)

    @property
    def packs_channels_last(self) -> bool:
        """Whether the last axis of a packed array holds the channels."""
        return self.channels_last

    def with_channels_first(self) -> "GridPacking":
        if not self.channels_last:
            return self
        return _ChannelsFirst(self.shape, self.periodic, True, self.backend)

    def for_conversions(self) -> "GridPacking":
        """This packing, or one that suits a loop in which each step unpacks and packs an array."""
        return self

    def unpack_in_step(self, array: Array) -> Array:
        """`unpack` for a user's function, in a form that keeps that function vectorised."""
        return self.materialize_unpacked(self.unpack(array))

    def pack_in_step(self, array: Array) -> Array:
        """`pack` for the result of such a function."""
        return self.pack(self.materialize_unpacked(array))

    def materialize_unpacked(self, array: Array) -> Array:
        """`materialize` for an array that has no margins to clear."""
        write = self.backend.materialize
        return self.backend.custom_vjp(write, lambda _, cotangent: (write(cotangent),))(array)

    def shift(self, array: Array, offset: Offset) -> Array:
        """At each pixel p, `array[p + offset]`.

        Beyond a border that is any finite number, which the caller must mask. Link weights, being
        zero where a link leaves the domain, give zero there.
        """
        if not array.ndim:
            return array
        widths = [(0, 0, 0)] * array.ndim  # For `lax.pad`, where a negative width crops.
        for axis, size, step, wraps in zip(
            self.pixel_axes, self.shape, offset, self.periodic, strict=True
        ):
            broadcasts = array.shape[axis] == 1 and size != 1
            if step and wraps:
                array = jnp.roll(array, -step, axis)
            elif step and not broadcasts:
                step = max(-size, min(step, size)) if isinstance(size, int) else step
                widths[axis] = -step, step, 0
        if self.backend.crops_before_padding and is_static_shape(array.shape):
            ends = zip(widths, array.shape, strict=True)
            array = array[*(slice(max(-low, 0), n + min(high, 0)) for (low, high, _), n in ends)]
            widths = [(max(low, 0), max(high, 0), 0) for low, high, _ in widths]
        return lax.pad(array, np.zeros((), array.dtype), widths)

    def clear_margins(self, array: Array) -> Array:
        """`array`, with zeros in any margins that the packing adds around the pixels.

        XLA then computes it at the pixels only, where its shifts need no test for the array's end.
        """
        return array

    def materialize(self, values: T) -> T:
        """`values`, and also their cotangent, written to memory once.

        That is worth it for costly values that will be shifted.
        """
        backend = self.backend
        return backend.custom_vjp(backend.materialize, self._materialize_cotangent)(values)

    def materialize_for_gradient(self, values: T) -> T:
        """`materialize`, but only in a program that is differentiated.

        This suits values that are made from shifts: a forward pass reads them once, and had better
        fuse them, but a backward pass reads them again.
        """
        identity = self.backend.custom_vjp(
            lambda values: values, self._materialize_cotangent, forward=self.backend.materialize
        )
        return identity(jax.tree.map(self.clear_margins, values))

    def materialize_for_value(self, values: T) -> T:
        """What `materialize_for_gradient` leaves to do: the same in a program without a VJP."""
        write = self.backend.materialize
        return self.backend.custom_vjp(write, lambda _, bar: (bar,), forward=lambda x: x)(values)

    def _materialize_cotangent(self, _: tuple[T], cotangent: T) -> tuple[T]:
        return (self.backend.materialize(jax.tree.map(self.clear_margins, cotangent)),)

    def halo(self, offsets: tuple[Offset, ...]) -> int | None:
        """`Loop.halo`, for a stencil with links along these offsets."""
        return None


@dataclasses.dataclass(frozen=True)
class _ChannelsFirst(GridPacking):
    """Packs (*batch, *spatial, channel) as (*batch, channel, *spatial)."""

    packs_channels_last = False

    @property
    def pixel_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def pack(self, array: Array) -> Array:
        return jnp.moveaxis(array, -1, self.axes[0]) if array.ndim else array

    def unpack(self, array: Array) -> Array:
        return jnp.moveaxis(array, self.axes[0], -1)
