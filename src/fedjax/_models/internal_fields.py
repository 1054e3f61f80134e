"""A diffusivity as a model computes it, with its arrays in a grid's frame."""

from typing import NamedTuple, TypeAlias

from jaxtyping import Array

from fedjax._core.types import Offset
from fedjax._space.filter_bank import FilterOperator
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.tensor import Components
from fedjax._space.tensor_stencils import StencilName, tensor_stencil


class OnPixels(NamedTuple):
    g: Array

    def operator(self, grid: Grid) -> Stencil:
        return Stencil.isotropic(grid, self.g)


class OnLinks(NamedTuple):
    g: dict[Offset, Array]

    def operator(self, grid: Grid) -> Stencil:
        return Stencil.conducting(grid, self.g)


class OnTensors(NamedTuple):
    entries: Components
    stencil: StencilName

    def operator(self, grid: Grid) -> Stencil:
        return tensor_stencil(grid, self.entries, self.stencil)


class OnFilters(NamedTuple):
    kernel: Array
    g: Array

    def operator(self, grid: Grid) -> FilterOperator:
        return FilterOperator(self.kernel, self.g, grid.packing.periodic)


InternalField: TypeAlias = OnPixels | OnLinks | OnTensors | OnFilters
