"""The structure tensor, from which the tensor models take their directions."""

from jaxtyping import Array

from fedjax._base.types import Numbers
from fedjax._models.model import over_contrast
from fedjax._space.grid import Grid
from fedjax._space.smoothing import gaussian
from fedjax._space.tensor import Components, upper_triangle


def structure_tensor(
    image: Array, grid: Grid, contrast: Numbers, presmooth: Numbers, coupled: bool
) -> Components:
    """∇u_σ ∇u_σᵀ / λ², summed over the channels that share a tensor."""
    image, pairs = gaussian(grid.under(image), image, presmooth), upper_triangle(grid.ndim)

    def products(grid: Grid, image: Array, scale: Array) -> list[Array]:
        slopes = [scale * slope for slope in grid.gradient(image)]
        return [slopes[a] * slopes[b] for a, b in pairs]

    return dict(zip(pairs, over_contrast(products, image, contrast, grid, coupled), strict=True))
