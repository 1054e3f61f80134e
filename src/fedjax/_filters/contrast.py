"""A contrast parameter from the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._base import checks, guards
from fedjax._base.sharding import automatic
from fedjax._filters.problem import NOT_GIVEN, Problem, layout_of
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
    u = checks.float_array("u", u)
    if checks.number("percentile", percentile) > 100:
        raise ValueError(f"percentile must lie in [0, 100], got {percentile}.")
    layout = layout_of(u, channel_axis)
    problem = Problem.pose(u, layout, spacing=spacing, boundary=boundary, valid=valid)
    return _estimate(problem, float(percentile) / 100, checks.number("presmooth", presmooth))


@functools.partial(jax.jit, static_argnames=("quantile", "presmooth"))
def _estimate(problem: Problem, quantile: float, presmooth: float) -> Array:
    def run(problem: Problem) -> Array:
        u, grid = problem.inward(problem.u), problem.grid
        size = lax.stop_gradient(jnp.abs(u).max())
        size = jnp.where(size == 0, 1, size)  # Dividing by it keeps the squares within range.
        slopes = grid.gradient(gaussian(grid, u / size, presmooth))
        squares = grid.channel_sum(sum(slope**2 for slope in slopes)).ravel()  # type: ignore[arg-type]
        rounding = 4 * jnp.finfo(u.dtype).eps / min(grid.spacing)
        sloping = squares > rounding**2
        contrast = size * _quantile_of_roots(squares, sloping, quantile)
        return guards.guard(jnp.where(sloping.any(), contrast, 1), size < jnp.inf, _NOT_FINITE)

    return automatic(run, problem, like=problem.u)


_NOT_FINITE = "u holds NaN or infinity. Mark those pixels with valid=."


def _quantile_of_roots(squares: Array, counted: Any, quantile: float) -> Array:
    ordered = jnp.sort(jnp.where(counted, squares, jnp.inf))
    last = jnp.maximum(counted.sum() - 1, 0)
    position = quantile * last.astype(squares.dtype)
    below = jnp.floor(position)
    pair = ordered[jnp.minimum(below.astype(jnp.int32) + jnp.arange(2), last)]
    low, high = jnp.sqrt(jnp.where(pair < jnp.inf, pair, 1))
    return low + (position - below) * (high - low)
