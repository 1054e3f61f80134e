"""A contrast parameter from the data."""

from __future__ import annotations

from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._problem.grid_problem import GridProblem
from fedjax._solvers.contrast import gradient_quantile
from fedjax._space.borders import Boundary
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout


def estimate_contrast(
    u: ArrayLike,
    *,
    percentile: float = 70.0,
    presmooth: float = 1.0,
    spacing: float | tuple[float, ...] = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    boundary: Boundary = "reflect",
    valid: ArrayLike | None = None,
) -> Array:
    """Estimate a suitable `contrast` for a model such as `PeronaMalik` from an image.

    As in the KAZE feature detector, the estimate is a percentile of the non-zero gradient
    magnitudes of the slightly blurred image. It scales with the data, and is differentiable. A
    blank image gives 1.

    Args:
        u: One signal, image or volume. If it has channels, their squared gradients are added up.
        percentile: Of the pixels with a non-zero gradient, the percentage that should not count as
            edges, from 0 to 100.
        presmooth: The width of the Gaussian blur that is applied first, as a Python number. Give
            your model the same `presmooth`.
        spacing: The distance between neighbouring pixels. Give one number, or one for each spatial
            axis.
        channel_axis: The axis that holds channels, such as colours, if there is one. All other axes
            are spatial.
        boundary: The kind of border, such as `"reflect"` or `"periodic"`, which affects the
            gradients at the edge of the image. Give the same as to `diffuse`.
        valid: A boolean mask of the pixels to use. The others are ignored, and may hold NaN.

    Examples:
        >>> fedjax.estimate_contrast(3 * np.arange(100)).round(2)
        Array(3., dtype=float32)
    """
    u, masked = checks.data_and_mask("u", u)
    if checks.number("percentile", percentile) > 100:
        raise ValueError(f"percentile must lie in [0, 100], got {percentile}.")
    grid = checked_grid(checked_layout(u, channel_axis), spacing, boundary, valid, masked)
    problem = GridProblem.checked(u, grid)
    return gradient_quantile(
        problem, float(percentile) / 100, checks.number("presmooth", presmooth)
    )
