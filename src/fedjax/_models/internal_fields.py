"""The four forms in which `GridModel.evaluate` can return a diffusivity.

Each knows how to become an operator. Their arrays are packed like the image that the model was
given, and broadcast against the state: a diffusivity that all channels share has one channel.
`to_user_field` converts them to the public forms in fields.py.
"""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array, Float

from fedjax._core.types import Offset
from fedjax._space.filter_bank import FilterOperator
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.tensor import Components
from fedjax._space.tensor_stencils import StencilName, tensor_stencil


class OnPixels(NamedTuple):
    """A u = div(g ∇u), with one g for each pixel. A link takes the mean of its two ends."""

    g: Array

    def operator(self, grid: Grid) -> Stencil:
        return Stencil.isotropic(grid, self.g)


class OnLinks(NamedTuple):
    """One g for each link: `g[offset][p]` belongs to the link from pixel p to p + offset."""

    g: dict[Offset, Array]

    def operator(self, grid: Grid) -> Stencil:
        return Stencil.from_diffusivities(grid, self.g)


class OnTensors(NamedTuple):
    """A u = div(D ∇u), with one symmetric tensor D for each pixel."""

    entries: Components  # `entries[a, b]` is D[a, b], for a ≤ b.
    stencil: StencilName

    def operator(self, grid: Grid) -> Stencil:
        return tensor_stencil(grid, self.entries, self.stencil)


class OnFilters(NamedTuple):
    """A = −Σₖ Kₖᵀ diag(gₖ) Kₖ, with one g for each pixel and each linear filter Kₖ."""

    kernel: Float[Array, "*window filters"]
    g: Float[Array, "*pixels filters"]

    def operator(self, grid: Grid) -> FilterOperator:
        return FilterOperator(self.kernel, self.g, grid.packing.periodic)


InternalField: TypeAlias = OnPixels | OnLinks | OnTensors | OnFilters
