"""The domain of an image: its pixels, their spacing, and which neighbours are linked.

A link joins the pixels p and p + offset. It is open if both lie in the domain, and otherwise
closed. Models and stencils read neighbours only through a `Grid`, so none of them needs to know
about borders, masks, or how the backend lays arrays out in memory.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._backend.backend import Backend
from fedjax._backend.packing import GridPacking, opposite
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray, Offset
from fedjax._equation import guards
from fedjax._space.borders import Border, Side
from fedjax._space.geometry import Geometry
from fedjax._space.layout import Layout

# Any pytree of arrays.
Values = TypeVar("Values")

# Up to so many channels, a sum over them is written out. That fuses with the work around it,
# whereas a reduction does not.
_MAX_FUSED_CHANNELS = 4


class _LinkMasks(NamedTuple):
    """1 where the link from p is open and 0 where it is closed, for an offset and its opposite."""

    forward: Array
    backward: Array


@pytree
class Grid:
    """A regular grid. Unless they say otherwise, its methods take and return packed arrays.

    A reflecting border and the edge of an invalid region are the same thing: closed links. A
    zero border is a layer of ghost cells, which a problem holds at zero. Any other border closes
    the links too, and a problem turns it into a term of the equation.

    Attributes:
        valid: Whether each pixel is in the domain, or None if all are.
        layout: Converts between user order and internal order.
        spacing: The distance h between pixels along each spatial axis.
        packing: How arrays lie in memory. Until `for_backend`, that is plain internal order.
        positions: For each spatial axis, each pixel's position along it, packed. They count from
            1, so that the zeros with which a packing pads mark what is no pixel. None until
            `for_backend`.
        borders: The user's `Dirichlet`, `Neumann` and `Robin` borders, until a problem takes them.
        guards_each_pixel: Whether a bad value turns only its own pixel into NaN. That spares each
            step a reduction, and suits a caller that looks for NaN at the end.
        geometry: The shapes of the cells, if any axis has `Cells`. The `spacing` of such an axis
            has no meaning.
    """

    valid: AnyArray | None
    layout: Layout = static()
    spacing: tuple[float, ...] = static()
    packing: GridPacking = static()
    positions: tuple[Array, ...] | None = None
    borders: dict[Side, Border] | None = None
    guards_each_pixel: bool = static(default=False)
    geometry: Geometry | None = None

    @classmethod
    def of(
        cls,
        layout: Layout,
        spacing: tuple[float, ...],
        periodic: tuple[bool, ...],
        valid: AnyArray | None = None,
    ) -> "Grid":
        """A grid whose arrays, `valid` among them, are in plain internal order."""
        packing = GridPacking(layout.internal_spatial, periodic, layout.channels_last)
        return cls(valid, layout, spacing, packing)

    def for_backend(self, backend: Backend, reach: int | None, converts: bool = False) -> "Grid":
        """The grid for `backend`, packed for links of up to `reach` pixels unless that is None.

        It `converts` if each step hands the state to a user's function, or packs that one's result.
        """
        packing = replaced(self.packing, backend=backend)
        if reach is not None:
            packing = backend.packing(packing, reach)
        packing = packing.for_conversions() if converts else packing
        valid = jax.tree.map(packing.pack, self.valid)
        positions = tuple(packing.pack(self._position(axis)) for axis in range(self.ndim))
        geometry = self.geometry and self.geometry.with_links_packed(packing.pack)
        return replaced(self, valid=valid, packing=packing, positions=positions, geometry=geometry)

    def geometry_in(self, dtype: np.dtype) -> Geometry:
        """`geometry`, or that of an even grid. Only its links are packed."""
        if self.geometry is not None:
            return self.geometry
        even = Geometry.of(self.spacing, self.packing.periodic, self.layout, dtype)
        return even.with_links_packed(self.packing.pack)

    def _position(self, axis: int) -> Array:
        """Each pixel's position along a spatial axis, from 1 to that axis's size."""
        if self.positions is not None:
            return self.positions[axis]
        size = self.layout.internal_spatial[axis]
        array_axis = self.layout.internal_ndim + self.packing.axes[axis]
        shape = [1] * self.layout.internal_ndim
        shape[array_axis] = size
        fits_int16 = isinstance(size, int) and size < 2**15 - 1
        return 1 + lax.broadcasted_iota(np.int16 if fits_int16 else np.int32, shape, array_axis)

    @property
    def ndim(self) -> int:
        """The number of spatial axes."""
        return len(self.spacing)

    @property
    def channel_axis(self) -> int:
        """The channel axis of a packed array."""
        return -1 if self.packing.packs_channels_last else self.layout.batch_ndim

    @property
    def unit_offsets(self) -> tuple[Offset, ...]:
        """The offset to the next pixel along each axis."""
        return tuple(tuple(int(a == b) for b in range(self.ndim)) for a in range(self.ndim))

    def squared_length(self, offset: Offset) -> float:
        return sum((step * h) ** 2 for step, h in zip(offset, self.spacing, strict=True))

    def spectral_radius(self, offsets: tuple[Offset, ...] | None = None) -> float:
        """A bound on the spectral radius for unit diffusivity along `offsets`, or else the axes.

        It is Gershgorin's: each offset gives a pixel two links of weight 1 / length², and each
        link counts once on the diagonal of A and once off it.
        """
        return sum(4 / self.squared_length(offset) for offset in offsets or self.unit_offsets)

    def pack(self, array: ArrayLike, like: Array) -> Array:
        """An array in internal order, packed, and with the dtype of `like`."""
        return self.packing.pack(jnp.asarray(array, like.dtype))

    def materialize(self, values: Values) -> Values:
        """`values`, written to memory once. XLA would recompute them for each shift."""
        return self.packing.materialize(values)

    def shift(self, array: AnyArray, offset: Offset) -> Array:
        """`array[p + offset]` where that link is open. Elsewhere the caller must mask it."""
        return self.packing.shift(cast(Array, array), offset)

    def is_open(self, offset: Offset) -> Array:
        """Whether each pixel p is linked to p + offset."""
        masks = [] if self.valid is None else [self.valid, self.shift(self.valid, offset)]
        for axis, step in enumerate(offset):
            if not step:
                continue
            position = self._position(axis)
            if self.packing.periodic[axis]:
                masks.append(position > 0)  # Every pixel, but not the packing's padding.
            elif step < 0:
                masks.append(position > -step)
            else:
                masks += [position > 0, position <= self.layout.internal_spatial[axis] - step]
        return _all(masks)

    def is_whole(self, offset: Offset) -> Array:
        """Whether the box from each pixel p to p + offset lies in the domain."""
        if self.valid is None:
            return self.is_open(offset)
        corners = itertools.product(*({0, step} for step in offset))
        return _all([self.is_open(corner) for corner in corners if any(corner)])

    def whole_windows(self, radius: int) -> Array:
        """Whether the box of 2 · radius + 1 pixels a side around each pixel lies in the domain.

        The box grows one axis at a time: it is whole at p if the box so far is whole at each pixel
        of the line through p. Without a mask, it is enough that those lines are inside.
        """
        whole: Array | None = None
        for axis in self.unit_offsets:
            line = [tuple(k * step for step in axis) for k in range(-radius, radius + 1) if k]
            masks = [self.is_open(offset) for offset in line]
            if whole is not None:
                if self.valid is not None:
                    masks += [self.shift(whole, offset) for offset in line]
                masks.insert(0, whole)
            whole = _all(masks)
        assert whole is not None  # A grid has at least one axis.
        return whole

    def ghost_cells(self) -> Array | None:
        """Whether each pixel lies beyond a zero border, or None if there is no such border."""
        sizes = self.layout.internal_spatial
        masks = [
            (self._position(axis) <= width) | (self._position(axis) > sizes[axis] - width)
            for axis, width in enumerate(self.layout.ghost_widths)
            if width
        ]
        return functools.reduce(jnp.logical_or, masks) if masks else None

    def border_cells(self, axis: int, outward: int) -> Array:
        """Whether each pixel is valid and the first (`outward` = −1) or the last along `axis`."""
        end = 1 if outward < 0 else self.layout.internal_spatial[axis]
        return self.zero_invalid(self._position(axis) == jnp.asarray(end))

    def on_side(self, array: Array, axis: int, outward: int) -> Array:
        """The layer of `array` in the `border_cells`, in internal order."""
        array, *_ = jnp.broadcast_arrays(array, *map(self._position, range(self.ndim)))
        return jnp.asarray(self.layout.side_of(self.packing.unpack(array), axis, outward))

    def zero_outside(self, array: Array) -> Array:
        """`array` with zeros at invalid pixels and in margins, unless all pixels share a value."""
        if all(array.shape[axis] == 1 for axis in self.packing.pixel_axes if array.ndim):
            return array
        return self.zero_invalid(jnp.where(self._position(0) > 0, array, 0))

    def only_inside(self, array: ArrayLike) -> Array:
        """`array` at the pixels of the domain, and 0 at invalid pixels, ghost cells and margins."""
        is_ghost, is_inside = self.ghost_cells(), self.zero_invalid(self._position(0) > 0)
        return jnp.where(is_inside if is_ghost is None else is_inside & ~is_ghost, array, 0)

    def zero_invalid(self, array: Array) -> Array:
        """`array` with zeros at invalid pixels, so that no NaN or gradient passes there."""
        return array if self.valid is None else jnp.where(self.valid, array, array.dtype.type(0))

    def internal_state(self, u: Array) -> Array:
        """An image from user order to internal order, zero at invalid pixels and ghost cells."""
        u = self.zero_invalid(self.layout.to_internal(u))
        is_ghost = self.ghost_cells()
        return u if is_ghost is None else jnp.where(is_ghost, 0, u)

    def shared_by_channels(self) -> "Grid":
        """The grid for what all channels share: a pixel is valid if it is in any channel."""
        if self.valid is None:
            return self
        return replaced(self, valid=self.valid.any(self.channel_axis, keepdims=True))

    def for_channels_of(self, image: AnyArray) -> "Grid":
        """The grid for an image that may have other channels than the state, as a guide may."""
        if image.shape[self.channel_axis] == self.layout.channels:
            return self
        return self.shared_by_channels()

    # A released manual showed this name, so users' models may call it. The same holds for
    # `gradient`, `channel_sum` and `Stencil.isotropic`: keep all four working.
    under = for_channels_of

    def channel_sum(self, array: Array) -> Array:
        """The sum over the channels, as a single channel."""
        return array.sum(self.channel_axis, keepdims=True)

    def sum_over_channels(self, terms: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
        """Each of `terms(grid, *arrays)`, summed over the channels of the first array.

        `terms` must treat each channel on its own, for it may be given one at a time.
        """
        channels = arrays[0].shape[self.channel_axis]
        if channels > _MAX_FUSED_CHANNELS:
            return [self.channel_sum(term) for term in terms(self, *arrays)]

        def terms_of(channel: int) -> list[Array]:
            def select(array: Array) -> Array:
                is_shared = array.shape[self.channel_axis] == 1
                return array if is_shared else lax.index_in_dim(array, channel, self.channel_axis)

            grid = replaced(self, valid=jax.tree.map(select, self.valid))
            return terms(grid, *map(select, arrays))

        by_channel = [terms_of(channel) for channel in range(channels)]
        return [sum_of(parts) for parts in zip(*by_channel, strict=True)]

    def guard(self, value: Array, ok: Array, message: str) -> Array:
        """`value`, with NaN in each sample where `ok` fails at a valid pixel."""
        ok = ok if self.valid is None else ok | ~self.valid
        if self.guards_each_pixel:
            return guards.guard_each(value, ok, message)
        return guards.guard(value, ok, message, self.layout.batch_ndim)

    def neighbour(self, array: Array, offset: Offset) -> Array:
        """`array[p + offset]`, or zero where that link is closed."""

        def read(array: Array, masks: _LinkMasks) -> Array:
            return masks.forward * self.shift(array, offset)

        def read_vjp(primals: tuple[Array, _LinkMasks], cotangent: Array) -> tuple[Array, None]:
            # The transpose is (forward · cotangent)[p − offset], and JAX would shift that product,
            # which is slow. But forward[p − offset] = backward[p], as both describe the same link.
            array, masks = primals
            shifted = masks.backward * self.shift(cotangent, opposite(offset))
            # `array` may have been broadcast against the mask.
            _, sum_to_shape = jax.vjp(lambda x: jnp.broadcast_to(x, shifted.shape), array)
            (array_cotangent,) = sum_to_shape(shifted)
            return array_cotangent, None

        masks = _LinkMasks(
            forward=self.is_open(offset).astype(array.dtype),
            backward=self.is_open(opposite(offset)).astype(array.dtype),
        )
        return self.packing.backend.custom_vjp(read, read_vjp)(array, masks)

    def difference(self, image: Array, offset: Offset) -> Array:
        """image[p + offset] − image[p], or zero where that link is closed."""
        return self.neighbour(image, offset) - self.is_open(offset).astype(image.dtype) * image

    def forward_differences(self, image: Array) -> list[Array]:
        """Forward differences (u[p + 1] − u[p]) / h along each axis, and zero on closed links.

        Here and in the gradients below, `materialize` a costly image first, as it is shifted.
        """
        slopes = [
            self.difference(image, axis) / h
            for axis, h in zip(self.unit_offsets, self.spacing, strict=True)
        ]
        return self.packing.materialize_for_gradient(slopes)

    def gradient(self, image: Array) -> list[Array]:
        """Central differences (u[p + 1] − u[p − 1]) / 2h. A closed link counts as flat."""
        slopes = [
            (self.difference(image, axis) - self.difference(image, opposite(axis))) * (0.5 / h)
            for axis, h in zip(self.unit_offsets, self.spacing, strict=True)
        ]
        return self.packing.materialize_for_gradient(slopes)

    def scharr_gradient(self, image: Array) -> list[Array]:
        """`gradient`, with each component smoothed along all other axes by (3, 10, 3) / 16.

        Central differences alone misjudge the direction of fine stripes by some 3°. These are
        Scharr's weights, which remove most of that error. They are applied as
        slope + 3/16 · (its second difference), so that closed links mirror.
        """
        slopes = self.gradient(image)
        for rotation in range(1, self.ndim):
            for a, slope in enumerate(self.materialize(slopes)):
                across = self.unit_offsets[(a + rotation) % self.ndim]
                second = self.difference(slope, across) + self.difference(slope, opposite(across))
                slopes[a] = self.packing.materialize_for_gradient(slope + 3 / 16 * second)
        return slopes


def _all(masks: Sequence[AnyArray]) -> Array:
    """Where all of `masks` hold."""
    return cast(Array, functools.reduce(jnp.logical_and, masks))
