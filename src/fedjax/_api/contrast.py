"""A contrast parameter from the data."""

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
    """A contrast λ for the models: a percentile of the non-zero |∇u_σ|, as in KAZE.

    It scales with the data, and is differentiable. A blank image gives 1.

    Args:
        u: One signal, image or volume. Channels sum their squared gradients.
        percentile: The share of sloping pixels, from 0 to 100, that will not count as edges.
        presmooth: σ, a static number. Give the model the same.
        spacing: As for `diffuse`.
        channel_axis: As for `diffuse`.
        boundary: As for `diffuse`.
        valid: As for `diffuse`.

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
