"""Runs a checked problem on a grid, for one time or for a series."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import Function, Numbers
from fedjax._equation.closure import closures_in
from fedjax._problem.bounds import Bounded
from fedjax._problem.problem import Problem
from fedjax._problem.refinement import to_tolerance
from fedjax._problem.series import Series, levels
from fedjax._time.integrate import integrate
from fedjax._time.plan import Plan, Schedule, StepOptions


def advance(problem: Problem, u: Numbers, time: Bounded, stepping: StepOptions) -> Array:
    """`u` after `time`, which is in the inner order."""

    def run(stepping: StepOptions) -> Array:
        plan = stepping.plan(time.bound, problem.traits())
        return _finite(problem, _advance(problem, u, time, plan))

    return _refined(run, problem, u, stepping)


def advance_through(problem: Problem, u: Numbers, series: Series, stepping: StepOptions) -> Array:
    """`u` at each time of `series`."""

    def run(stepping: StepOptions) -> Array:
        plans = series.plans(stepping, problem.traits())
        results = _advance_through(problem, u, series.intervals, plans)
        if not checks.is_traced(results):
            _finite(problem, checks.numpy_if_local(results)[-1])
        return results

    return _refined(run, problem, u, stepping)


def _refined(run: Function, problem: Problem, u: Numbers, stepping: StepOptions) -> Array:
    if not problem.is_nonlinear:
        return run(stepping)
    return to_tolerance(run, stepping, lambda: problem.to_internal(u))


@functools.partial(jax.jit, static_argnames="plan")
def _advance(problem: Problem, u: Array, time: Bounded, plan: Plan) -> Array:
    def run(problem: Problem, u: Array, time: Bounded) -> Array:
        start, schedule = problem.to_internal(u), Schedule.of(plan, problem.dtype)
        duration = time.guarded("time", problem.dtype, problem.grid.layout.batch_ndim)
        return problem.to_user(_each(problem.starting_from(start), start, duration, schedule), u)

    return with_auto_sharding(run, problem, u, time, like=u)


@functools.partial(jax.jit, static_argnames="plans")
def _advance_through(
    problem: Problem, u: Array, intervals: Bounded, plans: tuple[Plan, ...]
) -> Array:
    def run(problem: Problem, u: Array, intervals: Bounded) -> Array:
        start = problem.to_internal(u)
        states = levels(integrate, problem.starting_from(start), start, intervals, plans)
        return jax.vmap(problem.to_user, (0, None))(states, u)

    return with_auto_sharding(run, problem, u, intervals, like=u)


def _each(problem: Problem, u: Array, time: Array, schedule: Schedule) -> Array:
    """`integrate`, with a layer's batch as a `vmap`, unless a user's function reads it whole."""
    layout = problem.grid.layout
    if not layout.batch_ndim or closures_in(problem):
        return integrate(problem, u, time, schedule)

    # Only arrays in the inner order have so many axes.
    def axis(leaf: Array) -> int | None:
        return 0 if jnp.ndim(leaf) >= layout.internal_ndim and leaf.shape[0] != 1 else None

    def without_batch(leaf: Array) -> Array:
        return leaf[0] if jnp.ndim(leaf) >= layout.internal_ndim and axis(leaf) is None else leaf

    single = replaced(problem, grid=replaced(problem.grid, layout=layout.without_batch_axis()))
    axes = jax.tree.map(axis, (single, time))
    single, time = jax.tree.map(without_batch, (single, time))
    return jax.vmap(_each, (axes[0], 0, axes[1], None))(single, u, time, schedule)


def _finite(problem: Problem, result: Numbers) -> Array:
    if not checks.is_traced(result):
        inner = problem.grid.layout.to_internal(checks.numpy_if_local(result))
        if not checks.all_finite(inner, problem.grid.valid):
            raise ValueError(
                "The result is not finite. Either a function's diffusivity left "
                f"[0, max_diffusivity={problem.limit:g}], a smoothing width given as an array "
                f"exceeds 8 pixels, or the data overflowed {result.dtype}. Bound the function, or "
                "scale the data down."
            )
    return result
