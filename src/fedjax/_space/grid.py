"""The domain: its pixels, their spacing, and which neighbours are linked."""

import functools
import itertools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend
from fedjax._backend.packing import GridPacking, opposite
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import Function, Numbers, Offset
from fedjax._equation import guards
from fedjax._space.layout import Layout

Border = Literal["reflect", "periodic", "zero"]
Boundary = Border | tuple[Border, ...]

# A sum that is written out fuses with the work around it; a reduction does not.
_MAX_FUSED_CHANNELS = 4


@pytree
class Grid:
    """A regular grid, whose arrays lie as its `frame` says.

    A reflecting border and the edge of an invalid region are the same thing: closed links. A
    zero border is a rim of further pixels, which a problem holds at zero.
    """

    valid: Numbers | None
    layout: Layout = static()
    spacing: tuple[float, ...] = static()
    packing: GridPacking = static()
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
        return cls(
            valid, layout, spacing, GridPacking(layout.padded, periodic, layout.channels_last)
        )

    def for_backend(self, backend: Backend, reach: int | None) -> "Grid":
        """The grid on `device`: packed for links of up to `reach` pixels, unless that is None."""
        packing = replaced(self.packing, backend=backend)
        packing = packing if reach is None else backend.packing(packing, reach)
        valid = None if self.valid is None else packing.pack(self.valid)
        places = tuple(packing.pack(self._place(axis)) for axis in range(self.ndim))
        return replaced(self, valid=valid, packing=packing, places=places)

    def _place(self, axis: int) -> Array:
        if self.places is not None:
            return self.places[axis]
        size, shape = self.layout.padded[axis], [1] * self.layout.internal_ndim
        shape[place := self.packing.axes[axis]] = size
        short = isinstance(size, int) and size < 2**15 - 1
        return 1 + lax.broadcasted_iota(np.int16 if short else np.int32, shape, len(shape) + place)

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    @property
    def channel_axis(self) -> int:
        return -1 if self.packing.packs_channels_last else self.layout.batch_ndim

    @property
    def axes(self) -> tuple[Offset, ...]:
        """The offset to the next pixel along each axis."""
        return tuple(tuple(int(a == b) for b in range(self.ndim)) for a in range(self.ndim))

    def squared_length(self, offset: Offset) -> float:
        return sum((step * h) ** 2 for step, h in zip(offset, self.spacing, strict=True))

    def radius(self, offsets: tuple[Offset, ...] | None = None) -> float:
        """Gershgorin's bound on ρ(A) for unit diffusivity along `offsets`, by default the axes."""
        return sum(4 / self.squared_length(offset) for offset in offsets or self.axes)

    def pack(self, array: Numbers, like: Array) -> Array:
        """An array in the layout's inner order, in this frame and the type of `like`."""
        return self.packing.pack(jnp.asarray(array, like.dtype))

    def materialize(self, values: PyTree) -> PyTree:
        return self.packing.materialize(values)

    def shift(self, array: Array, offset: Offset) -> Array:
        """`array[p + offset]` wherever that link is open."""
        return self.packing.shift(array, offset)

    def is_open(self, offset: Offset) -> Array:
        """Whether each pixel p is linked to p + offset."""
        masks = [] if self.valid is None else [self.valid, self.shift(self.valid, offset)]
        for axis, step in enumerate(offset):
            if step:
                place, step = self._place(axis), 0 if self.packing.periodic[axis] else step
                masks.append(place > max(-step, 0))
                masks += [place <= self.layout.padded[axis] - step] if step > 0 else []
        return functools.reduce(jnp.logical_and, masks)

    def is_whole(self, offset: Offset) -> Array:
        """Whether the box from each pixel p to p + offset lies in the domain."""
        if self.valid is None:
            return self.is_open(offset)
        corners = itertools.product(*({0, step} for step in offset))
        return functools.reduce(jnp.logical_and, [self.is_open(c) for c in corners if any(c)])

    def whole_windows(self, radius: int) -> Array:
        """Whether the window around each pixel lies wholly in the domain."""
        masks: list[Array] = []
        for axis in self.axes:
            steps = [k for k in range(-radius, radius + 1) if k]
            offsets = [tuple(k * step for step in axis) for k in steps]
            within = [self.is_open(offset) for offset in offsets]
            if self.valid is not None:
                within += [self.shift(mask, offset) for mask in masks for offset in offsets]
            masks = [functools.reduce(jnp.logical_and, masks + within)]
        return masks[0]

    def ghost_cells(self) -> Array | None:
        """Whether each pixel lies beyond a zero border, if there is one."""
        masks = [
            (self._place(axis) <= width) | (self._place(axis) > self.layout.padded[axis] - width)
            for axis, width in enumerate(self.layout.ghost_widths)
            if width
        ]
        return functools.reduce(jnp.logical_or, masks) if masks else None

    def zero_invalid(self, array: Array) -> Array:
        """`array` with zeros at invalid pixels, so that no NaN or gradient passes there."""
        return array if self.valid is None else jnp.where(self.valid, array, array.dtype.type(0))

    def internal_state(self, u: Array) -> Array:
        """An image in the user's order as an inner one, which is zero outside the domain."""
        u, rim = self.zero_invalid(self.layout.to_internal(u)), self.ghost_cells()
        return u if rim is None else jnp.where(rim, 0, u)

    def shared_by_channels(self) -> "Grid":
        """The grid for what all channels share: a pixel is valid if it is in any channel."""
        if self.valid is None:
            return self
        return replaced(self, valid=self.valid.any(self.channel_axis, keepdims=True))

    def for_channels_of(self, image: Numbers) -> "Grid":
        """The grid for an image that may have other channels than the state, as a guide may."""
        return (
            self
            if image.shape[self.channel_axis] == self.layout.channels
            else self.shared_by_channels()
        )

    def channel_sum(self, array: Array) -> Array:
        return array.sum(self.channel_axis, keepdims=True)

    def sum_over_channels(self, terms: Function, *arrays: Array) -> list[Array]:
        """Each of `terms(grid, *arrays)`, summed over the channels of the first array."""
        channels = arrays[0].shape[self.channel_axis]
        if channels > _MAX_FUSED_CHANNELS:
            return [self.channel_sum(term) for term in terms(self, *arrays)]

        def of(channel: int) -> list[Array]:
            def cut(x: Array) -> Array:
                shared = x.shape[self.channel_axis] == 1
                return x if shared else lax.index_in_dim(x, channel, self.channel_axis)

            grid = replaced(self, valid=jax.tree.map(cut, self.valid))
            return terms(grid, *map(cut, arrays))

        return [sum_of(parts) for parts in zip(*map(of, range(channels)), strict=True)]

    def guard(self, value: Array, ok: Array, message: str) -> Array:
        """`value`, with NaN in each sample where `ok` fails at a valid pixel."""
        ok = ok if self.valid is None else ok | ~self.valid
        return guards.guard(value, ok, message, self.layout.batch_ndim)

    def neighbour(self, array: Array, offset: Offset) -> Array:
        """`array[p + offset]`, or zero where that link is closed."""

        def read(array: Array, masks: tuple[Array, Array]) -> Array:
            return masks[0] * self.shift(array, offset)

        def backward(arguments: PyTree, cotangent: Array) -> PyTree:
            # JAX's own would shift the mask too, which is slow.
            bar = arguments[1][1] * self.shift(cotangent, opposite(offset))
            return jax.vjp(lambda x: jnp.broadcast_to(x, bar.shape), arguments[0])[1](bar)[0], None

        masks = tuple(self.is_open(o).astype(array.dtype) for o in (offset, opposite(offset)))
        return self.packing.backend.custom_vjp(read, backward)(array, masks)

    def _difference(self, image: Array, offset: Offset) -> Array:
        return self.neighbour(image, offset) - self.is_open(offset).astype(image.dtype) * image

    def slopes(self, image: Array) -> list[Array]:
        """Forward differences of a `stored` image. Here and below, a closed link counts as flat."""
        pairs = zip(self.axes, self.spacing, strict=True)
        return self.packing.materialize_for_gradient(
            [self._difference(image, axis) / h for axis, h in pairs]
        )

    def gradient(self, image: Array) -> list[Array]:
        """Central differences of a `stored` image."""
        return self.packing.materialize_for_gradient([
            (self._difference(image, axis) - self._difference(image, opposite(axis))) * (0.5 / h)
            for axis, h in zip(self.axes, self.spacing, strict=True)
        ])  # fmt: skip

    def even_gradient(self, image: Array) -> list[Array]:
        """`gradient`, smoothed across by (3, 10, 3)/16, which makes it right in every direction."""
        slopes = self.gradient(image)
        for turn in range(1, self.ndim):
            for a, slope in enumerate(self.materialize(slopes)):
                axis = self.axes[(a + turn) % self.ndim]
                bend = self._difference(slope, axis) + self._difference(slope, opposite(axis))
                slopes[a] = self.packing.materialize_for_gradient(slope + 3 / 16 * bend)
        return slopes
