"""Runs a checked problem on a grid, for one time or for a series."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._base import checks
from fedjax._base.pytree import replaced
from fedjax._base.types import Function, Numbers
from fedjax._device.sharding import automatic
from fedjax._equation.closure import closures_in
from fedjax._filters.bounds import Bounded
from fedjax._filters.problem import Problem
from fedjax._filters.refinement import to_tolerance
from fedjax._filters.series import Series, levels
from fedjax._time.integrate import integrate
from fedjax._time.plan import Plan, Schedule, Stepping


def advance(problem: Problem, u: Numbers, time: Bounded, stepping: Stepping) -> Array:
    """`u` after `time`, which is in the inner order."""

    def run(stepping: Stepping) -> Array:
        plan = stepping.plan(time.bound, problem.traits())
        return _finite(problem, _advance(problem, u, time, plan))

    return _refined(run, problem, u, stepping)


def advance_through(problem: Problem, u: Numbers, series: Series, stepping: Stepping) -> Array:
    """`u` at each time of `series`."""

    def run(stepping: Stepping) -> Array:
        plans = series.plans(stepping, problem.traits())
        results = _advance_through(problem, u, series.intervals, plans)
        if not checks.is_traced(results):
            _finite(problem, checks.readable(results)[-1])
        return results

    return _refined(run, problem, u, stepping)


def _refined(run: Function, problem: Problem, u: Numbers, stepping: Stepping) -> Array:
    if not problem.is_nonlinear:
        return run(stepping)
    return to_tolerance(run, stepping, lambda: problem.inward(u))


@functools.partial(jax.jit, static_argnames="plan")
def _advance(problem: Problem, u: Array, time: Bounded, plan: Plan) -> Array:
    def run(problem: Problem, u: Array, time: Bounded) -> Array:
        start, schedule = problem.inward(u), Schedule.of(plan, problem.dtype)
        duration = time.guarded("time", problem.dtype, problem.grid.layout.batch_ndim)
        return problem.outward(_each(problem.starting_from(start), start, duration, schedule), u)

    return automatic(run, problem, u, time, like=u)


@functools.partial(jax.jit, static_argnames="plans")
def _advance_through(
    problem: Problem, u: Array, intervals: Bounded, plans: tuple[Plan, ...]
) -> Array:
    def run(problem: Problem, u: Array, intervals: Bounded) -> Array:
        start = problem.inward(u)
        states = levels(integrate, problem.starting_from(start), start, intervals, plans)
        return jax.vmap(problem.outward, (0, None))(states, u)

    return automatic(run, problem, u, intervals, like=u)


def _each(problem: Problem, u: Array, time: Array, schedule: Schedule) -> Array:
    """`integrate`, with a layer's batch as a `vmap`, unless a user's function reads it whole."""
    layout = problem.grid.layout
    if not layout.batch_ndim or closures_in(problem):
        return integrate(problem, u, time, schedule)

    # Only arrays in the inner order have so many axes.
    def axis(leaf: Array) -> int | None:
        return 0 if jnp.ndim(leaf) >= layout.inner_ndim and leaf.shape[0] != 1 else None

    def without_batch(leaf: Array) -> Array:
        return leaf[0] if jnp.ndim(leaf) >= layout.inner_ndim and axis(leaf) is None else leaf

    single = replaced(problem, grid=replaced(problem.grid, layout=layout.of_sample()))
    axes = jax.tree.map(axis, (single, time))
    single, time = jax.tree.map(without_batch, (single, time))
    return jax.vmap(_each, (axes[0], 0, axes[1], None))(single, u, time, schedule)


def _finite(problem: Problem, result: Numbers) -> Array:
    if not checks.is_traced(result):
        inner = problem.grid.layout.inward(checks.readable(result))
        if not checks.all_finite(inner, problem.grid.valid):
            raise ValueError(
                "The result is not finite. Either a function's diffusivity left "
                f"[0, max_diffusivity={problem.limit:g}], a smoothing width given as an array "
                f"exceeds 8 pixels, or the data overflowed {result.dtype}. Bound the function, or "
                "scale the data down."
            )
    return result
