"""Fills the unknown pixels with the steady state of a diffusion."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._base import checks
from fedjax._device.sharding import automatic
from fedjax._equation.equation import System
from fedjax._filters.convergence import reported, stopping_rule
from fedjax._filters.domain import NOT_GIVEN, grid_of, layout_of
from fedjax._filters.problem import Problem
from fedjax._space import pyramid
from fedjax._space.grid import Boundary, Grid
from fedjax._space.stencil import Stencil
from fedjax._time.solve import Jacobi, Solution, Stopping, solve_linear, solve_nonlinear

# The cascade has at most so many coarser levels, since each must be compiled.
_LEVELS, _COARSEST = 2, 32


def inpaint(
    u: ArrayLike,
    known: ArrayLike,
    *,
    diffusivity: Any = None,
    spacing: float | tuple[float, ...] = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    boundary: Boundary = "reflect",
    guide: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    max_diffusivity: float = 1.0,
    steps: int = 20,
    tolerance: float | None = None,
    max_cycles: int = 500,
    full_output: bool = False,
) -> Any:
    """Keep the `known` pixels, and solve div(g ∇u) = 0 at the others.

    FED cycles on coarser grids give the first guess, and Fast Jacobi cycles finish it. A
    gradient costs one more solve, and stores no iterate. A region that no known pixel reaches
    has no unique steady state, and gets an arbitrary smooth one.

    Args:
        u: One signal, image or volume. Unknown pixels are never read, and may hold NaN.
        known: Boolean, with the shape of `u` or that shape without the channels.
        diffusivity: As for `diffuse`. `EdgeEnhancing` continues edges into the gaps.
        spacing: As for `diffuse`.
        channel_axis: As for `diffuse`.
        boundary: As for `diffuse`.
        guide: As for `diffuse`.
        valid: As for `diffuse`.
        max_diffusivity: As for `diffuse`.
        steps: The number of steps in a cycle.
        tolerance: The goal for the relative residual. By default it is 1e-6, or 1e-4 when the
            model reads the result.
        max_cycles: When to give up.
        full_output: Whether to return a `Solution`, converged or not.

    Returns:
        An array like `u`, or a `Solution`.

    Raises:
        RuntimeError: If the solve did not converge, unless `full_output` is set. Under a
            transformation the result is NaN instead.

    Examples:
        >>> fedjax.inpaint([1, np.nan, np.nan, 4], [True, False, False, True]).round(2)
        Array([1., 2., 3., 4.], dtype=float32)
    """
    (u, masked), known = checks.data("u", u), checks.boolean_array("known", known)
    grid = grid_of(layout_of(u, channel_axis), spacing, boundary, valid, masked)
    _require_data(u, known, grid)
    problem = Problem.pose(u, grid, guide=guide, fixed=known, has_gaps=True)
    problem = problem.modelled(diffusivity, u, max_diffusivity)
    if tolerance is None:
        tolerance = 1e-4 if problem.is_nonlinear else 1e-6
    solution = _inpaint(problem, u, stopping_rule(steps, tolerance, max_cycles))
    return reported(solution, full_output, "Raise max_cycles, steps or tolerance.")


def _require_data(u: Any, known: Any, grid: Grid) -> None:
    known = grid.layout.inward(checks.readable(known), "known")
    if not checks.is_readable((known, grid.valid)):
        return
    known = np.asarray(known) & (True if grid.valid is None else np.asarray(grid.valid))
    if not known.reshape(len(known), -1).any(1).all():
        raise ValueError("known is False everywhere in a channel. Mark at least one valid pixel.")
    remedy = "Set known to False at those pixels, or mark them with valid=."
    checks.require_finite("u", grid.layout.inward(checks.readable(u)), remedy, known)


@functools.partial(jax.jit, static_argnames="stopping")
def _inpaint(problem: Problem, u: Array, stopping: Stopping) -> Solution:
    def run(problem: Problem, given: Array) -> Solution:
        grid, u = problem.grid, problem.inward(given)
        known = jnp.broadcast_to(problem.fixed, u.shape)
        known = known if grid.valid is None else known & grid.valid
        # Without its mean, the tolerance is relative to the variation in the data.
        axes = tuple(range(1, u.ndim))
        count = known.sum(axes, u.dtype, keepdims=True)
        mean = lax.stop_gradient(u.sum(axes, keepdims=True, where=known) / count)
        data = jnp.where(known, u - mean, 0)
        free = grid.inside(jnp.where(known, 0, jnp.ones_like(u)))
        guess = free * _cascade(grid, lax.stop_gradient(data), known, stopping.steps)

        def linearise(parameters: Any, x: Array) -> tuple[Jacobi, Array]:
            problem, data = parameters
            image = grid.inside(data + free * x + mean)
            return _restricted(problem.operator(image), free, data)

        if problem.is_nonlinear:
            solution = solve_nonlinear(linearise, (problem, data), guess, stopping)
        else:
            solution = solve_linear(*linearise((problem, data), guess), guess, stopping)
        return solution._replace(value=problem.outward(solution.value + mean, given))

    return automatic(run, problem, u, like=u)


def _restricted(stencil: Any, free: Array, data: Array) -> tuple[Jacobi, Array]:
    """B and b for the free pixels. The other pixels, and any without links, get x = 0."""
    degree = lax.stop_gradient(stencil.absolute_degree() + jnp.zeros_like(free))
    # A floor far below any useful diffusivity keeps D⁻¹ finite.
    linked = free * degree > 1e-20 * degree.max()
    diagonal = jnp.where(linked, degree, jnp.where(degree.max() > 0, degree.max(), 1))
    operator = stencil.congruent(free).damped(jnp.where(linked, 0, diagonal))
    return Jacobi(operator, diagonal, 2.0), free * stencil(data)


def _cascade(grid: Grid, data: Array, known: Array, steps: int, level: int = 0) -> Array:
    """A first guess by homogeneous diffusion: each grid runs a cycle from the next coarser."""
    sizes = grid.layout.spatial
    guess = data
    if level < _LEVELS and all(isinstance(n, int) for n in sizes) and max(sizes) > _COARSEST:
        count = pyramid.block_sums(grid, known.astype(data.dtype))
        means = pyramid.block_sums(grid, data) / jnp.maximum(count, 1)
        coarse = _cascade(pyramid.coarser(grid), means, count > 0, 2 * steps, level + 1)
        guess = grid.inside(jnp.where(known, data, pyramid.refined(grid, coarse)))
    if level == 0:
        return guess
    free = grid.inside(jnp.where(known, 0, jnp.ones_like(data)))
    jacobi, b = _restricted(
        Stencil.isotropic(grid, jnp.ones((1,) * data.ndim, data.dtype)), free, data
    )
    return guess + jacobi.cycle(steps)(System(jacobi.operator, b).rate(free * guess))
