"""A contrast parameter from the data."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._equation import guards
from fedjax._problem.problem import Problem
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout
from fedjax._space.grid import Boundary
from fedjax._space.smoothing import gaussian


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
    problem = Problem.pose(
        u, checked_grid(checked_layout(u, channel_axis), spacing, boundary, valid, masked)
    )
    return _estimate(problem, u, float(percentile) / 100, checks.number("presmooth", presmooth))


@functools.partial(jax.jit, static_argnames=("quantile", "presmooth"))
def _estimate(problem: Problem, u: Array, quantile: float, presmooth: float) -> Array:
    def run(problem: Problem, u: Array) -> Array:
        u, grid = problem.to_internal(u), problem.grid
        size = lax.stop_gradient(jnp.abs(u).max())
        size = jnp.where(size == 0, 1, size)  # Dividing by it keeps the squares within range.
        slopes = grid.gradient(gaussian(grid, u / size, presmooth))
        squares = grid.channel_sum(sum(slope**2 for slope in slopes))  # type: ignore[arg-type]
        squares = grid.layout.without_ghost_cells(squares).ravel()
        rounding = 4 * jnp.finfo(u.dtype).eps / min(grid.spacing)
        sloping = squares > rounding**2
        contrast = size * _quantile_of_roots(squares, sloping, quantile)
        return guards.guard(jnp.where(sloping.any(), contrast, 1), size < jnp.inf, _NOT_FINITE)

    return with_auto_sharding(run, problem, u, like=u)


_NOT_FINITE = "u holds NaN or infinity. Mark those pixels with valid=."


def _quantile_of_roots(squares: Array, counted: Array, quantile: float) -> Array:
    ordered = jnp.sort(jnp.where(counted, squares, jnp.inf))
    last = jnp.maximum(counted.sum() - 1, 0)
    position = quantile * last.astype(squares.dtype)
    below = jnp.floor(position)
    pair = ordered[jnp.minimum(below.astype(last.dtype) + jnp.arange(2, dtype=last.dtype), last)]
    low, high = jnp.sqrt(jnp.where(pair < jnp.inf, pair, 1))
    return low + (position - below) * (high - low)
