"""The percentile of an image's gradient magnitudes, behind `estimate_contrast`."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core.arrays import sum_of
from fedjax._equation import guards
from fedjax._problem.grid_problem import GridProblem
from fedjax._space.smoothing import gaussian

_NOT_FINITE = "u holds NaN or infinity. Mark those pixels with valid=."


@functools.partial(jax.jit, static_argnames=("quantile", "presmooth"))
def gradient_quantile(problem: GridProblem, quantile: float, presmooth: float) -> Array:
    """That quantile of the |∇u_σ| that are more than rounding, or 1 if there is none."""

    def estimate(problem: GridProblem) -> Array:
        u, grid = problem.initial_state(), problem.grid
        size = lax.stop_gradient(jnp.abs(u).max())
        size = jnp.where(size == 0, 1, size)  # Dividing by it keeps the squares within range.
        slopes = grid.gradient(gaussian(grid, u / size, presmooth))
        squares = grid.channel_sum(sum_of(slope**2 for slope in slopes))
        squares = grid.layout.without_ghost_cells(squares).ravel()
        rounding = 4 * jnp.finfo(u.dtype).eps / min(grid.spacing)
        sloping = squares > rounding**2
        contrast = size * _quantile_of_roots(squares, sloping, quantile)
        return guards.guard(jnp.where(sloping.any(), contrast, 1), size < jnp.inf, _NOT_FINITE)

    return with_auto_sharding(estimate, problem, like=problem.u)


def _quantile_of_roots(squares: Array, counted: Array, quantile: float) -> Array:
    """The quantile of √squares[counted]. Only two roots are taken: that of 0 has no gradient."""
    ordered = jnp.sort(jnp.where(counted, squares, jnp.inf))
    last = jnp.maximum(counted.sum() - 1, 0)
    position = quantile * last.astype(squares.dtype)
    below = jnp.floor(position)
    pair = ordered[jnp.minimum(below.astype(last.dtype) + jnp.arange(2, dtype=last.dtype), last)]
    low, high = jnp.sqrt(jnp.where(pair < jnp.inf, pair, 1))
    return low + (position - below) * (high - low)
