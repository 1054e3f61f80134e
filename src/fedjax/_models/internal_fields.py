"""The four forms in which `GridModel.evaluate` can return a diffusivity.

Each knows how to become an operator. Their arrays are packed like the image that the model was
given, and broadcast against the state: a diffusivity that all channels share has one channel.
`to_user_field` converts them to the public forms in fields.py.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from fedjax._backend.packing import opposite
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
    """A u = div(D ∇u), with one symmetric tensor D for each pixel."""

    entries: Components  # `entries[a, b]` is D[a, b], for a ≤ b.
    stencil: StencilName = static()

    def operator(self, grid: Grid) -> Stencil:
        return tensor_stencil(grid, self.entries, self.stencil)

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


InternalField: TypeAlias = OnPixels | OnLinks | OnTensors | OnFilters
