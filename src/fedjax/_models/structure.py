"""The structure tensor, from which the tensor models take their directions."""

from jaxtyping import Array

from fedjax._core.types import Numbers
from fedjax._models.model import over_contrast
from fedjax._space.grid import Grid
from fedjax._space.tensor import Components, upper_triangle
from fedjax._space.tensor_stencils import StencilName


def structure_tensor(
    image: Array, grid: Grid, contrast: Numbers, coupled: bool, stencil: StencilName
) -> Components:
    """∇u ∇uᵀ / λ², summed over the channels that share a tensor."""
    pairs = upper_triangle(grid.ndim)

    def products(grid: Grid, image: Array, scale: Array) -> list[Array]:
        # Plain central differences are up to 3° off, which only the compact stencil's blur hides.
        gradient = grid.gradient if stencil == "compact" else grid.even_gradient
        slopes = [scale * slope for slope in gradient(image)]
        return [slopes[a] * slopes[b] for a, b in pairs]

    return dict(zip(pairs, over_contrast(products, image, contrast, grid, coupled), strict=True))
