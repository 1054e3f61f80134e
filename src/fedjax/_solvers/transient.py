"""Solves a problem in time: plans the cycles, and then runs one jitted function."""

import dataclasses
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import match_varying_axes, with_auto_sharding
from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._equation.compilation import bounded_jit
from fedjax._equation.equation import EquationBounds
from fedjax._problem.bounds import Bounded
from fedjax._problem.problem import Problem
from fedjax._problem.series import Series
from fedjax._solvers.cycle_search import refine_if_needed
from fedjax._solvers.products import by_products, products_are_quicker
from fedjax._time.options import StepOptions
from fedjax._time.plan import Plan, plan_for, plans_for
from fedjax._time.tolerance import warn_of_result_rounding

_LOG = logging.getLogger("fedjax")


def solve_at(problem: Problem, time: Bounded, options: StepOptions) -> Array:
    """The solution at `time`, which is a number or has the shape (*batch, channel)."""
    time = replaced(time, value=problem.per_channel(time.value))
    warn_of_result_rounding(options.tolerance, problem.u.dtype)

    def solve(options: StepOptions) -> Array:
        planned, plan = _planned(problem, lambda bounds: plan_for(time.bound, options, bounds))
        chosen = _plan_unless_slower(planned, plan, options, time.value.size, levels=1)
        result = _solve_at(planned, time, chosen)
        if not checks.is_traced(result):
            problem.require_finite(result)
        return result

    return refine_if_needed(solve, problem, options)


def solve_series(problem: Problem, series: Series, options: StepOptions) -> Array:
    """The solution at each time of `series`, stacked. Each level continues from the last."""
    warn_of_result_rounding(options.tolerance, problem.u.dtype)
    levels = len(series.interval_bounds)

    def solve(options: StepOptions) -> Array:
        def plan(bounds: EquationBounds) -> Plan:  # The levels' errors add up.
            bounds = dataclasses.replace(bounds, error_growth=bounds.error_growth * levels)
            return plans_for(series.interval_bounds, options, bounds)

        planned, plans = _planned(problem, plan)
        chosen = _plan_unless_slower(planned, plans, options, 1, levels)
        results = _solve_series(planned, series.intervals, chosen)
        if not checks.is_traced(results):
            problem.require_finite(checks.numpy_if_local(results)[-1])
        return results

    return refine_if_needed(solve, problem, options)


def _planned(problem: Problem, plan: Callable[[EquationBounds], Plan]) -> tuple[Problem, Plan]:
    """The plan for the problem's bounds. If that is refused, those may be far too loose."""
    try:
        return problem, plan(problem.bounds())
    except ValueError:
        if (tighter := problem.with_tight_bounds()) is None:
            raise
    return tighter, plan(tighter.bounds())


def _plan_unless_slower(
    problem: Problem, plans: Plan, options: StepOptions, times: int, levels: int
) -> Plan | None:
    """`plans`, or None for matrix products. Those are exact, and so serve only a tolerance."""
    mean_padding = 0 if plans.padding is None else np.mean(np.asarray(plans.padding))
    steps = plans.cycles * (plans.schemes.steps - mean_padding)
    if options.tolerance is not None and products_are_quicker(problem, times, steps):
        _LOG.debug("one matrix product for each axis, in place of %d steps", round(levels * steps))
        return None
    _LOG.debug("%d cycles, with %d steps in all", levels * plans.cycles, round(levels * steps))
    return plans


@bounded_jit
def _solve_at(problem: Problem, time: Bounded, plan: Plan | None) -> Array:
    def solve(problem: Problem, time: Bounded, plan: Plan | None) -> Array:
        state, t = problem.initial_state(), time.guarded("time", problem.dtype, problem.batch_ndim)
        if plan is None:
            return problem.result(by_products(problem, state, t))
        return problem.result(problem.integrator(state)(state, t, plan))

    return with_auto_sharding(solve, problem, time, plan, like=problem.u)


@bounded_jit
def _solve_series(problem: Problem, intervals: Bounded, plans: Plan | None) -> Array:
    def solve(problem: Problem, intervals: Bounded, plans: Plan | None) -> Array:
        state = problem.initial_state()
        times = intervals.guarded("time", problem.dtype, batch_ndim=1)
        if plans is None:
            return jax.vmap(lambda t: problem.result(by_products(problem, state, t)))(
                jnp.cumsum(times)
            )
        advance = problem.integrator(state)

        def next_level(state: Array, time_and_plan: tuple[Array, Plan]) -> tuple[Array, Array]:
            state = advance(state, *time_and_plan)
            return state, state

        state, _, _ = match_varying_axes((state, problem, times))  # The carry must keep its type.
        _, states = lax.scan(next_level, state, (times, plans))
        return jax.vmap(problem.result)(states)

    return with_auto_sharding(solve, problem, intervals, plans, like=problem.u)
