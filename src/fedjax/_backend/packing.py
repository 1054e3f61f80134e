"""How the arrays of a grid lie in memory, and how a pixel's neighbour is read."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend
from fedjax._core.types import Offset


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


class Packing:
    """Keeps arrays as they are. A call packs its arrays once, and unpacks its result."""

    def pack(self, array: Array) -> Array:
        return array

    def unpack(self, array: Array) -> Array:
        return array


@dataclasses.dataclass(frozen=True)
class GridPacking(Packing):
    """The axes (*batch, channel, *spatial), or with the channel last. Any may have length 1."""

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    channels_last: bool
    backend: Backend = dataclasses.field(default_factory=Backend)

    @property
    def axes(self) -> range:
        """The spatial axes of an array that is not packed, counted from its end."""
        return range(-len(self.shape) - self.channels_last, -self.channels_last)

    @property
    def pixel_axes(self) -> tuple[int, ...]:
        """The axes along which the pixels of a packed array lie."""
        return tuple(self.axes)

    @property
    def packs_channels_last(self) -> bool:
        return self.channels_last

    def with_channels_first(self) -> "GridPacking":
        return (
            _Transposed(self.shape, self.periodic, True, self.backend)
            if self.channels_last
            else self
        )

    def shift(self, array: Array, offset: Offset) -> Array:
        """At each pixel p, `array[p + offset]`.

        Beyond a border that is any finite number, which the caller must mask. Link weights, being
        zero where a link leaves the domain, give zero there.
        """
        if not array.ndim:
            return array
        widths = [(0, 0, 0)] * array.ndim
        for axis, size, step, wraps in zip(
            self.pixel_axes, self.shape, offset, self.periodic, strict=True
        ):
            if step and wraps:
                array = jnp.roll(array, -step, axis)
            elif step and (array.shape[axis] != 1 or size == 1):
                step = max(-size, min(step, size)) if isinstance(size, int) else step
                widths[axis] = -step, step, 0
        return lax.pad(array, np.zeros((), array.dtype), widths)

    def clear_margins(self, array: Array) -> Array:
        """`array`, computed only at the pixels, so that its shifts need no test for the border."""
        return array

    def materialize(self, values: PyTree) -> PyTree:
        """`values`, computed once. Worth it for costly ones that will be shifted."""
        return self.backend.custom_vjp(self.backend.materialize, self._store_cotangent)(values)

    def materialize_for_gradient(self, values: PyTree) -> PyTree:
        """`values` made from shifts. They are `stored` only for a gradient, which rereads them."""
        keep = self.backend.custom_vjp(lambda x: x, self._store_cotangent, self.backend.materialize)
        return keep(jax.tree.map(self.clear_margins, values))

    def _store_cotangent(self, _: PyTree, cotangent: PyTree) -> tuple[PyTree]:
        return (self.backend.materialize(jax.tree.map(self.clear_margins, cotangent)),)

    def halo(self, offsets: tuple[Offset, ...]) -> int | None:
        """`Loop.halo` for a stencil with these links."""
        return None


@dataclasses.dataclass(frozen=True)
class _Transposed(GridPacking):
    """Moves the channels from the last axis to their place before the spatial ones."""

    packs_channels_last = False

    @property
    def pixel_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def pack(self, array: Array) -> Array:
        return jnp.moveaxis(array, -1, self.axes[0]) if array.ndim else array

    def unpack(self, array: Array) -> Array:
        return jnp.moveaxis(array, self.axes[0], -1)
