"""Solves a problem in time: plans the cycles, and then runs one jitted function."""

import dataclasses
import logging

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import match_varying_axes, with_auto_sharding
from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._equation.compilation import bounded_jit
from fedjax._problem.bounds import Bounded
from fedjax._problem.problem import Problem
from fedjax._problem.series import Series
from fedjax._solvers.cycle_search import refine_if_needed
from fedjax._time.options import StepOptions
from fedjax._time.plan import Plan, plan_for, plans_for
from fedjax._time.tolerance import warn_of_result_rounding

_LOG = logging.getLogger("fedjax")


def solve_at(problem: Problem, time: Bounded, options: StepOptions) -> Array:
    """The solution at `time`, which is a number or has the shape (*batch, channel)."""
    time = replaced(time, value=problem.per_channel(time.value))
    warn_of_result_rounding(options.tolerance, problem.u.dtype)

    def solve(options: StepOptions) -> Array:
        plan = plan_for(time.bound, options, problem.bounds())
        _log_cost(plan, levels=1)
        result = _solve_at(problem, time, plan)
        if not checks.is_traced(result):
            problem.require_finite(result)
        return result

    return refine_if_needed(solve, problem, options)


def solve_series(problem: Problem, series: Series, options: StepOptions) -> Array:
    """The solution at each time of `series`, stacked. Each level continues from the last."""
    warn_of_result_rounding(options.tolerance, problem.u.dtype)
    bounds, levels = problem.bounds(), len(series.interval_bounds)
    bounds = dataclasses.replace(bounds, error_growth=bounds.error_growth * levels)  # They add up.

    def solve(options: StepOptions) -> Array:
        plans = plans_for(series.interval_bounds, options, bounds)
        _log_cost(plans, levels)
        results = _solve_series(problem, series.intervals, plans)
        if not checks.is_traced(results):
            problem.require_finite(checks.numpy_if_local(results)[-1])
        return results

    return refine_if_needed(solve, problem, options)


def _log_cost(plans: Plan, levels: int) -> None:
    cycles = levels * plans.cycles
    mean_padding = 0 if plans.padding is None else np.mean(np.asarray(plans.padding))
    _LOG.debug(
        "%d cycles, with %d steps in all",
        cycles,
        round(cycles * (plans.schemes.steps - mean_padding)),
    )


@bounded_jit
def _solve_at(problem: Problem, time: Bounded, plan: Plan) -> Array:
    def solve(problem: Problem, time: Bounded, plan: Plan) -> Array:
        state = problem.initial_state()
        advance = problem.integrator(state)
        state = advance(state, time.guarded("time", problem.dtype, problem.batch_ndim), plan)
        return problem.result(state)

    return with_auto_sharding(solve, problem, time, plan, like=problem.u)


@bounded_jit
def _solve_series(problem: Problem, intervals: Bounded, plans: Plan) -> Array:
    def solve(problem: Problem, intervals: Bounded, plans: Plan) -> Array:
        state = problem.initial_state()
        advance = problem.integrator(state)
        times = intervals.guarded("time", problem.dtype, batch_ndim=1)

        def next_level(state: Array, time_and_plan: tuple[Array, Plan]) -> tuple[Array, Array]:
            state = advance(state, *time_and_plan)
            return state, state

        state, _, _ = match_varying_axes((state, problem, times))  # The carry must keep its type.
        _, states = lax.scan(next_level, state, (times, plans))
        return jax.vmap(problem.result)(states)

    return with_auto_sharding(solve, problem, intervals, plans, like=problem.u)
