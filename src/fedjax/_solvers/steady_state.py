"""The steady state of a diffusion that keeps its known pixels, or is pulled towards them.

The result is mean + x at the free pixels, where the mean is that of the samples. Without it, the
tolerance is relative to the variation in the data. `stencil_system.py` has the equation for x.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray, Shape
from fedjax._equation import guards
from fedjax._equation.compilation import bounded_jit
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.steady_problem import SteadyProblem
from fedjax._solvers.convergence import Solution, Stopping, converged_value
from fedjax._solvers.implicit import solve_nonlinear
from fedjax._solvers.jacobi import JacobiSystem
from fedjax._solvers.stencil_system import Samples, solve_stencil, system_for
from fedjax._space import pyramid
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.window import Window, in_window

# The cascade has at most so many coarser levels, since each must be compiled.
_LEVELS, _COARSEST = 2, 32
# Of the data's range: how far a solve with the model frozen may move a steady state.
_MAX_DRIFT = 5e-4


class _Params(NamedTuple):
    """What the steady state is differentiated in."""

    dynamics: GridDynamics
    samples: Samples


def steady_value(
    problem: SteadyProblem, stopping: Stopping, window: Window | None, advice: str
) -> Array:
    """The steady state itself. Without convergence it raises with `advice`, or is NaN if traced."""

    def solve(u: AnyArray, rest: SteadyProblem) -> Solution:
        return steady_state(replaced(rest, u=u), stopping, window)

    is_linear = not problem.dynamics.is_nonlinear
    return converged_value(solve, problem.u, replaced(problem, u=None), advice, is_linear)


@functools.partial(bounded_jit, static_argnames=("stopping", "window"))
def steady_state(problem: SteadyProblem, stopping: Stopping, window: Window | None) -> Solution:
    """The steady state, and how its solve went. A batch needs a linear equation, and no window."""
    solve = functools.partial(_steady_state, stopping=stopping, window=window)
    return with_auto_sharding(solve, problem, like=problem.u)


def _steady_state(problem: SteadyProblem, stopping: Stopping, window: Window | None) -> Solution:
    grid, u = problem.grid, problem.initial_state()
    pixel_axes = tuple(range(problem.batch_ndim + 1, u.ndim))
    known, free, fidelity = _masks_and_fidelity(problem)
    count = known.astype(u.dtype).sum(pixel_axes, keepdims=True)
    # A channel without samples gets the mean 0 / 0, unless it has nothing to fill or may be empty.
    needs_samples = free.any(pixel_axes, keepdims=True) & (not problem.may_be_empty)
    count = jnp.where(needs_samples, count, jnp.maximum(count, 1))
    mean = lax.stop_gradient(u.sum(pixel_axes, keepdims=True, where=known) / count)
    params = _Params(problem.dynamics, Samples(jnp.where(known, u - mean, 0), fidelity))

    def stencil_at(params: _Params, x: Array) -> Stencil:
        state = grid.zero_invalid(jnp.where(free, x, params.samples.data) + mean)
        stencil = params.dynamics.diffusion_operator(state)
        assert isinstance(stencil, Stencil)
        return stencil

    def solve_frozen(stencil: Stencil, samples: Samples, guess: Array) -> Solution:
        solve = functools.partial(solve_stencil, stopping)
        if problem.batch_ndim:
            arrays = stencil, free, guess, samples
            return _for_each_sample(solve, grid.layout.batch, u.ndim, arrays)
        return Solution(*in_window(solve, window, stencil, free, guess, samples))

    def linearize(params: _Params, x: Array) -> tuple[JacobiSystem, Array]:
        return system_for(stencil_at(params, x), free, params.samples)

    def confirm(params: _Params, x: Array) -> Solution:
        solution = solve_frozen(stencil_at(params, x), params.samples, x)
        drift = jnp.abs(solution.value - jnp.where(free, x, 0)).max(pixel_axes)
        settled = (drift <= _MAX_DRIFT * jnp.ptp(params.samples.data, pixel_axes)).all()
        return solution._replace(converged=solution.converged & settled)

    if problem.dynamics.is_nonlinear:
        guess = _cascade(grid, lax.stop_gradient(params.samples.data), known, stopping.steps)
        solution = solve_nonlinear(linearize, confirm, params, jnp.where(free, guess, 0), stopping)
        return solution._replace(value=problem.result(solution.value + mean))

    guess = lax.stop_gradient(jnp.where(free, params.samples.data, 0))
    stencil = stencil_at(params, guess)
    solution = solve_frozen(stencil, params.samples, guess)
    value = _within_range(solution.value + mean, u, known, stencil, pixel_axes)
    return solution._replace(value=problem.result(value))


def _masks_and_fidelity(problem: SteadyProblem) -> tuple[Array, Array, Array | None]:
    """Where there is data, where the result is solved for, and the pull there, if it has any.

    They have all pixels, but one channel if the channels share them, which saves work in each step.
    """
    grid, fixed = problem.grid, problem.dynamics.all_fixed()
    nowhere = jnp.zeros((*grid.layout.batch, 1, *grid.layout.internal_spatial), bool)
    is_fixed = nowhere if fixed is None else nowhere | fixed
    known = grid.zero_invalid(is_fixed | jnp.asarray(problem.known))
    free = grid.zero_invalid(~is_fixed)
    if problem.fidelity is None:
        return known, free, None
    fidelity = jnp.where(known & free, jnp.asarray(problem.fidelity, problem.dtype), 0)
    if problem.least_fidelity:
        fidelity = jnp.where(fidelity > 0, jnp.maximum(fidelity, problem.least_fidelity), fidelity)
    message = "fidelity must be finite, and zero or positive."
    return (
        known,
        free,
        guards.guard(fidelity, checks.in_range(fidelity), message, problem.batch_ndim),
    )


def _for_each_sample(
    solve: Callable[..., Solution], batch: Shape, ndim: int, arguments: tuple[PyTree[Array], ...]
) -> Solution:
    """`solve` for each sample. Arrays with `ndim` axes have batch axes, perhaps of length 1."""

    def with_batch(array: Array) -> Array:
        own_shape = array.shape[len(batch) :] if array.ndim == ndim else array.shape
        return jnp.broadcast_to(array, batch + own_shape)

    for _ in batch:
        solve = jax.vmap(solve)
    return solve(*jax.tree.map(with_batch, arguments))


def _within_range(
    value: Array, u: Array, known: Array, stencil: Stencil, pixel_axes: tuple[int, ...]
) -> Array:
    """`value`, clipped to the samples' range if no link is negative, with its gradient unchanged.

    The exact result is then a weighted mean of the samples, so this only removes the solve's error.
    """
    u, constant = lax.stop_gradient((u, value))
    low = u.min(pixel_axes, keepdims=True, where=known, initial=jnp.inf)
    high = u.max(pixel_axes, keepdims=True, where=known, initial=-jnp.inf)
    applies = low <= high
    for weight in stencil.weights:
        applies &= (weight >= 0).all(pixel_axes, keepdims=True)
    return jnp.where(applies, jnp.clip(constant, low, high), constant) + (value - constant)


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
    system, b = system_for(stencil, free, Samples(data))
    return guess + system.cycle(steps, system.operator(jnp.where(free, guess, 0)) + b)
