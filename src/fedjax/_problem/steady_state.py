"""Solves a checked problem for the pixels that are not fixed."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core.arrays import is_static_shape
from fedjax._equation.equation import LinearEquation
from fedjax._problem.problem import Problem
from fedjax._space import pyramid
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.window import Shape, in_window, reached
from fedjax._time.conjugate import Jacobi, Solution, Stopping
from fedjax._time.solve import solve_linear, solve_nonlinear

# The cascade has at most so many coarser levels, since each must be compiled.
_LEVELS, _COARSEST = 2, 32
# Of the data's range: how far a solve with the model frozen may move a steady state.
_MAX_DRIFT = 5e-4


@functools.partial(jax.jit, static_argnames=("stopping", "window"))
def steady_state(
    u: Array, problem: Problem, stopping: Stopping, window: tuple[Shape, bool] | None
) -> Solution:
    def run(given: Array, problem: Problem) -> Solution:
        grid, u = problem.grid, problem.to_internal(given)
        known = grid.zero_invalid(jnp.broadcast_to(problem.pinned(), u.shape))
        free = grid.zero_invalid(~known)
        # Without its mean, the tolerance is relative to the variation in the data.
        axes = tuple(range(1, u.ndim))
        count = known.astype(u.dtype).sum(axes, keepdims=True)
        mean = lax.stop_gradient(u.sum(axes, keepdims=True, where=known) / count)
        data = jnp.where(known, u - mean, 0)

        def stencil(parameters: PyTree, x: Array) -> PyTree:
            problem, data = parameters
            return problem.operator(grid.zero_invalid(jnp.where(free, x, data) + mean))

        def frozen(parameters: PyTree, x: Array) -> Solution:
            solve = functools.partial(_solve_frozen, stopping)
            return Solution(
                *in_window(solve, window, stencil(parameters, x), free, parameters[1], x)
            )

        def linearise(parameters: PyTree, x: Array) -> tuple[Jacobi, Array]:
            return _restricted(stencil(parameters, x), free, parameters[1])

        def confirm(parameters: PyTree, x: Array) -> Solution:
            solution = frozen(parameters, x)
            drift = jnp.abs(solution.value - jnp.where(free, x, 0)).max(axes)
            settled = (drift <= _MAX_DRIFT * jnp.ptp(parameters[1], axes)).all()
            return solution._replace(converged=solution.converged & settled)

        if problem.is_nonlinear:
            guess = jnp.where(
                free, _cascade(grid, lax.stop_gradient(data), known, stopping.steps), 0
            )
            solution = solve_nonlinear(linearise, confirm, (problem, data), guess, stopping)
        else:
            solution = frozen((problem, data), jnp.zeros_like(data))
        return solution._replace(value=problem.to_user(solution.value + mean, given))

    return with_auto_sharding(run, u, problem, like=u)


def _solve_frozen(
    stopping: Stopping, stencil: Stencil, free: Array, data: Array, guess: Array
) -> Solution:
    """The steady state of one stencil. Pixels that no data reaches keep their `guess`."""
    solved = free & reached(lax.stop_gradient(stencil), ~free)
    jacobi, b = _restricted(stencil, solved, data)
    jacobi = jacobi._replace(witness=jnp.where(solved, _uneven(data), 0))
    solution = solve_linear(jacobi, b, jnp.where(solved, guess, 0), stopping)
    return solution._replace(value=jnp.where(solved, solution.value, jnp.where(free, guess, 0)))


def _uneven(like: Array) -> Array:
    """Values near 1 with no symmetry at any scale, so that they hold every slow mode."""
    waves, noise = jnp.zeros_like(like), jnp.zeros_like(like)
    for axis in range(1, like.ndim):
        place = lax.broadcasted_iota(like.dtype, like.shape, axis)
        waves += jnp.cos(
            axis + (3 + 1.7 * axis) * place / jnp.asarray(like.shape[axis], like.dtype)
        )
        noise = jnp.sin(43.7 * noise + place * (1.3 + jnp.sin(place)))
    return 1 + waves / (2 * (like.ndim - 1)) + noise / 4


def _restricted(stencil: Stencil, free: Array, data: Array) -> tuple[Jacobi, Array]:
    """B and b for the free pixels. The other pixels, and any without links, get x = 0."""
    degree = lax.stop_gradient(stencil.absolute_degree() + jnp.zeros_like(data))
    largest = jnp.where(degree.max() > 0, degree.max(), 1)
    stencil, degree = stencil.scaled(1 / largest), degree / largest
    # A floor far below any useful diffusivity keeps D⁻¹ within range.
    linked, free = free & (degree > jnp.finfo(data.dtype).tiny ** 0.8), free.astype(data.dtype)
    operator = stencil.congruent(free).damped((~linked).astype(data.dtype))
    return Jacobi(operator, jnp.where(linked, degree, 1), 2.0), free * stencil(data)


def _cascade(grid: Grid, data: Array, known: Array, steps: int, level: int = 0) -> Array:
    """A first guess by homogeneous diffusion: each grid runs a cycle from the next coarser."""
    sizes, guess = grid.layout.padded, data
    if level < _LEVELS and is_static_shape(sizes) and max(sizes) > _COARSEST:
        count = pyramid.block_sums(grid, known.astype(data.dtype))
        means = pyramid.block_sums(grid, data) / jnp.maximum(count, 1)
        coarse = _cascade(pyramid.coarser(grid), means, count > 0, 2 * steps, level + 1)
        guess = grid.zero_invalid(jnp.where(known, data, pyramid.refined(grid, coarse)))
    if level == 0:
        return guess
    free = grid.zero_invalid(~known)
    stencil = Stencil.isotropic(grid, jnp.ones((1,) * data.ndim, data.dtype))
    jacobi, b = _restricted(stencil, free, data)
    return guess + jacobi.cycle(
        steps, LinearEquation(jacobi.operator, b).rate(jnp.where(free, guess, 0))
    )
