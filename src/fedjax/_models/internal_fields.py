"""The four forms in which `GridModel.evaluate` can return a diffusivity.

Each knows how to become an operator. Their arrays are packed like the image that the model was
given, and broadcast against the state: a diffusivity that all channels share has one channel.
`to_user_field` converts them to the public forms in fields.py.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from fedjax._backend.packing import opposite
from fedjax._core.arrays import in_series
from fedjax._core.pytree import pytree, static
from fedjax._core.types import Offset
from fedjax._space.filter_bank import FilterOperator
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.tensor import Components
from fedjax._space.tensor_stencils import StencilName, tensor_stencil


@pytree
class OnPixels:
    """A u = div(g ∇u), with one g for each pixel.

    A link takes the arithmetic mean of its two ends, or else their `harmonic` mean.
    """

    g: Array
    harmonic: bool = static(default=False)

    def operator(self, grid: Grid) -> Stencil:
        return (Stencil.harmonic if self.harmonic else Stencil.isotropic)(grid, self.g)

    def on_links(self, grid: Grid, axis: int) -> Array:
        """The diffusivity of each pixel's link to the next along `axis`, if that link is open."""
        return _link_mean(self.g, self.harmonic, grid, axis)

    def across_border(self, grid: Grid, axis: int, outward: int) -> Array:
        """The diffusivity along `axis`, in the cells at its low (−1) or its high (+1) end."""
        return self.g

    def oblique(self, grid: Grid, axis: int) -> list[Array]:
        """Arrays that are zero at a pixel only if its flux along `axis` follows that axis alone."""
        return []


@pytree
class OnLinks:
    """One g for each link: `g[offset][p]` belongs to the link from pixel p to p + offset."""

    g: dict[Offset, Array]

    def operator(self, grid: Grid) -> Stencil:
        return Stencil.from_diffusivities(grid, self.g)

    def on_links(self, grid: Grid, axis: int) -> Array:
        return self.g[grid.unit_offsets[axis]]

    def across_border(self, grid: Grid, axis: int, outward: int) -> Array:
        """That of the link to the next cell inside, or the cell's own if that link is closed."""
        g, back = self.g[grid.unit_offsets[axis]], opposite(grid.unit_offsets[axis])
        return g if outward < 0 else jnp.where(grid.is_open(back), grid.neighbour(g, back), g)

    def oblique(self, grid: Grid, axis: int) -> list[Array]:
        diagonals = {o: g for o, g in self.g.items() if o[axis] and o not in grid.unit_offsets}
        leaving = [jnp.where(grid.is_open(o), g, 0) for o, g in diagonals.items()]
        return leaving + [grid.neighbour(g, opposite(o)) for o, g in diagonals.items()]


@pytree
class OnTensors:
    """A u = div(D ∇u), with one symmetric tensor D for each pixel.

    If it is `harmonic`, D is diagonal, and neighbours conduct in series along each axis.
    """

    entries: Components  # `entries[a, b]` is D[a, b], for a ≤ b.
    stencil: StencilName = static()
    harmonic: bool = static(default=False)

    def operator(self, grid: Grid) -> Stencil:
        if not self.harmonic:
            return tensor_stencil(grid, self.entries, self.stencil)
        means = {offset: self.on_links(grid, a) for a, offset in enumerate(grid.unit_offsets)}
        return Stencil.from_diffusivities(grid, means)

    def on_links(self, grid: Grid, axis: int) -> Array:
        return _link_mean(self.entries[axis, axis], self.harmonic, grid, axis)

    def across_border(self, grid: Grid, axis: int, outward: int) -> Array:
        return self.entries[axis, axis]

    def oblique(self, grid: Grid, axis: int) -> list[Array]:
        return [entry for (a, b), entry in self.entries.items() if a != b and axis in (a, b)]


class OnFilters(NamedTuple):
    """A = −Σₖ Kₖᵀ diag(gₖ) Kₖ, with one g for each pixel and each linear filter Kₖ."""

    kernel: Float[Array, "*window filters"]
    g: Float[Array, "*pixels filters"]

    def operator(self, grid: Grid) -> FilterOperator:
        return FilterOperator(self.kernel, self.g, grid.packing.periodic)


# The forms that have a diffusivity along each axis, as borders, `Cells` and a flow need.
AxialField: TypeAlias = OnPixels | OnLinks | OnTensors
InternalField: TypeAlias = AxialField | OnFilters

NOT_ALONG_AXES = (
    "Cells need a diffusivity that acts along the axes, but this one has mixed tensor entries or "
    "diagonal links. Set them to 0, or use an even grid, with numbers as spacing."
)


def stencil_on_cells(field: InternalField, grid: Grid) -> Stencil:
    """The operator on a grid that has a `geometry`. It is yet to be divided by the volumes."""
    assert grid.geometry is not None
    assert isinstance(field, AxialField)
    weights = {}
    for axis, (offset, links) in enumerate(
        zip(grid.unit_offsets, grid.geometry.links, strict=True)
    ):
        weights[offset] = field.on_links(grid, axis) * links.weight
        for part in field.oblique(grid, axis):
            weights[offset] = grid.guard(weights[offset], part == 0, NOT_ALONG_AXES)
    return Stencil.from_weights(grid, weights)


def _link_mean(g: Array, harmonic: bool, grid: Grid, axis: int) -> Array:
    if g.ndim == 0:  # The default diffusivity has no axes along which a packing could shift it.
        return g
    g = grid.materialize(g)
    following = grid.neighbour(g, grid.unit_offsets[axis])
    if not harmonic:
        return (g + following) / 2
    # The resistances of the two half cells add up, each in proportion to its share of the link.
    share = 0.5 if grid.geometry is None else grid.geometry.links[axis].share
    return in_series(g / share, following / (1 - share))
