"""The structure tensor, from which the tensor models take their directions."""

from jaxtyping import Array, ArrayLike

from fedjax._models.contrast import terms_over_contrast
from fedjax._space.grid import Grid
from fedjax._space.tensor import Components, upper_triangle
from fedjax._space.tensor_stencils import StencilName


def structure_tensor(
    image: Array, grid: Grid, contrast: ArrayLike, *, coupled: bool, stencil: StencilName
) -> Components:
    """J = ∇u ∇uᵀ / λ², not yet blurred, and summed over the channels if they are `coupled`.

    `stencil` is the one that will diffuse along J, and decides how exact ∇u has to be.
    """
    pairs = upper_triangle(grid.ndim)

    def outer_product(grid: Grid, image: Array, scale: Array) -> list[Array]:
        # The direction of plain central differences is up to 3° off. The compact stencil blurs
        # enough to hide that; the others need the costlier gradient that is smoothed across.
        gradient = grid.gradient if stencil == "compact" else grid.scharr_gradient
        slopes = [scale * slope for slope in gradient(image)]
        return [slopes[a] * slopes[b] for a, b in pairs]

    entries = terms_over_contrast(outer_product, image, contrast, grid, coupled=coupled)
    return dict(zip(pairs, entries, strict=True))
