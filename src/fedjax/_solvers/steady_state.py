"""Solves A u = 0 at the free pixels of a grid, while the known ones keep their values.

Write u = mean + data + x, where `data` is zero at free pixels and x at all others. With
F = diag(free), the equation is B x = b for B = −F A F and b = F A data.
"""

import functools
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core.arrays import is_static_shape
from fedjax._equation.compilation import bounded_jit
from fedjax._problem.grid_equation import GridEquation
from fedjax._problem.grid_problem import GridProblem
from fedjax._solvers.convergence import Solution, Stopping
from fedjax._solvers.implicit import solve_linear, solve_nonlinear
from fedjax._solvers.jacobi import JacobiSystem
from fedjax._solvers.multigrid import MultigridSystem
from fedjax._space import pyramid
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.window import Window, in_window, reached

# The cascade has at most so many coarser levels, since each must be compiled.
_LEVELS, _COARSEST = 2, 32
# Of the data's range: how far a solve with the model frozen may move a steady state.
_MAX_DRIFT = 5e-4


class _Params(NamedTuple):
    """What the steady state is differentiated in."""

    equation: GridEquation
    data: Array


@functools.partial(bounded_jit, static_argnames=("stopping", "window"))
def steady_state(problem: GridProblem, stopping: Stopping, window: Window | None) -> Solution:
    """The steady state of a problem whose fixed pixels are the known ones."""
    solve = functools.partial(_steady_state, stopping=stopping, window=window)
    return with_auto_sharding(solve, problem, like=problem.u)


def _steady_state(problem: GridProblem, stopping: Stopping, window: Window | None) -> Solution:
    grid, u, fixed = problem.grid, problem.initial_state(), problem.equation.all_fixed()
    assert fixed is not None
    known = grid.zero_invalid(jnp.broadcast_to(fixed, u.shape))
    free = grid.zero_invalid(~known)
    # Without its mean, the tolerance is relative to the variation in the data.
    pixel_axes = tuple(range(1, u.ndim))
    count = known.astype(u.dtype).sum(pixel_axes, keepdims=True)
    # A channel that is wholly invalid needs no mean. One that only lacks data gets NaN.
    count = jnp.where(free.any(pixel_axes, keepdims=True), count, jnp.maximum(count, 1))
    mean = lax.stop_gradient(u.sum(pixel_axes, keepdims=True, where=known) / count)
    params = _Params(problem.equation, data=jnp.where(known, u - mean, 0))

    def stencil_at(params: _Params, x: Array) -> Stencil:
        state = grid.zero_invalid(jnp.where(free, x, params.data) + mean)
        stencil = params.equation.diffusion_operator(state)
        assert isinstance(stencil, Stencil)
        return stencil

    def solve_frozen_at(params: _Params, x: Array) -> Solution:
        solve = functools.partial(_solve_stencil, stopping)
        return Solution(*in_window(solve, window, stencil_at(params, x), free, params.data, x))

    def linearize(params: _Params, x: Array) -> tuple[JacobiSystem, Array]:
        return _system_for(stencil_at(params, x), free, params.data)

    def confirm(params: _Params, x: Array) -> Solution:
        solution = solve_frozen_at(params, x)
        drift = jnp.abs(solution.value - jnp.where(free, x, 0)).max(pixel_axes)
        settled = (drift <= _MAX_DRIFT * jnp.ptp(params.data, pixel_axes)).all()
        return solution._replace(converged=solution.converged & settled)

    if problem.equation.is_nonlinear:
        guess = _cascade(grid, lax.stop_gradient(params.data), known, stopping.steps)
        solution = solve_nonlinear(linearize, confirm, params, jnp.where(free, guess, 0), stopping)
    else:
        solution = solve_frozen_at(params, jnp.zeros_like(u))
    return solution._replace(value=problem.result(solution.value + mean))


def _solve_stencil(
    stopping: Stopping, stencil: Stencil, free: Array, data: Array, guess: Array
) -> Solution:
    """x for one stencil. Pixels that no data reaches would make B singular: they keep `guess`."""
    solved = free & reached(lax.stop_gradient(stencil), ~free)
    system, b = _system_for(stencil, solved, data)
    system = MultigridSystem(cast(Stencil, system.operator), system.diagonal, system.radius)
    witness = jnp.where(solved, _witness(data), 0)
    solution = solve_linear(system, b, jnp.where(solved, guess, 0), stopping, witness)
    return solution._replace(value=jnp.where(solved, solution.value, jnp.where(free, guess, 0)))


def _witness(like: Array) -> Array:
    """Values near 1 with no symmetry at any scale, so that they hold every slow mode.

    They are a long wave along each axis, and noise. The constants are arbitrary.
    """
    waves, noise = jnp.zeros_like(like), jnp.zeros_like(like)
    for axis in range(1, like.ndim):
        place = lax.broadcasted_iota(like.dtype, like.shape, axis)
        size = jnp.asarray(like.shape[axis], like.dtype)
        waves += jnp.cos(axis + (3 + 1.7 * axis) * place / size)
        noise = jnp.sin(43.7 * noise + place * (1.3 + jnp.sin(place)))
    return 1 + waves / (2 * (like.ndim - 1)) + noise / 4


def _system_for(stencil: Stencil, free: Array, data: Array) -> tuple[JacobiSystem, Array]:
    """B and b. Pixels that are not free, or have no links, get the equation x = 0."""
    degree = lax.stop_gradient(stencil.absolute_degree() + jnp.zeros_like(data))
    largest = jnp.where(degree.max() > 0, degree.max(), 1)
    stencil, degree = stencil.scaled(1 / largest), degree / largest
    # A floor far below any useful diffusivity keeps D⁻¹ within range.
    linked = free & (degree > jnp.finfo(data.dtype).tiny ** 0.8)
    mask = free.astype(data.dtype)
    operator = stencil.congruent(mask).damped((~linked).astype(data.dtype))
    return JacobiSystem(operator, jnp.where(linked, degree, 1), radius=2.0), mask * stencil(data)


def _cascade(grid: Grid, data: Array, known: Array, steps: int, level: int = 0) -> Array:
    """A first guess by homogeneous diffusion: each grid runs a cycle from the next coarser."""
    sizes, guess = grid.layout.internal_spatial, data
    if level < _LEVELS and is_static_shape(sizes) and max(sizes) > _COARSEST:
        count = pyramid.block_sums(grid, known.astype(data.dtype))
        means = pyramid.block_sums(grid, data) / jnp.maximum(count, 1)
        coarse = _cascade(pyramid.coarser(grid), means, count > 0, 2 * steps, level + 1)
        guess = grid.zero_invalid(jnp.where(known, data, pyramid.refined(grid, coarse)))
    if level == 0:
        return guess
    free = grid.zero_invalid(~known)
    stencil = Stencil.isotropic(grid, jnp.ones((1,) * data.ndim, data.dtype))
    system, b = _system_for(stencil, free, data)
    return guess + system.cycle(steps, system.operator(jnp.where(free, guess, 0)) + b)
