"""Runs a simulation as one jitted function, and tells the user how it went."""

import functools
import logging
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.arrays import largest_size
from fedjax._core.pytree import replaced
from fedjax._equation.compilation import bounded_jit
from fedjax._equation.failure import Failure, known_failure, nan_if_failed
from fedjax._models.computed import with_deepest_dip
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.grid_problem import GridProblem
from fedjax._problem.intervals import Timeline
from fedjax._problem.observer import Observer
from fedjax._solvers.method_choice import Forecast, room_for
from fedjax._solvers.solution import Solution
from fedjax._time.controlled.march import MAX_EVALUATIONS, MAX_STEPS
from fedjax._time.controlled.solve import solve
from fedjax._time.controlled.task import Report, Room, Task
from fedjax._time.steppers.stepper import Stepper

_LOG = logging.getLogger("fedjax")
_REASONS = {
    Failure.ROUNDING: (
        "The tolerance cannot be met, for shorter steps no longer lower the error. The solution "
        "may be chaotic, a reading may jump with u, or rounding may swamp what you observe. Raise "
        "the tolerance, shorten the time, or pass float64 data."
    ),
    Failure.OUT_OF_CYCLES: (
        f"The simulation would need too many steps: over {MAX_STEPS:,}, or over "
        f"{MAX_EVALUATIONS:,} evaluations. "
        "The equation is too stiff, or it oscillates or switches too often. Check the "
        "units of the diffusivity, the spacing and the times. Then try a shorter time, a coarser "
        "grid or a larger tolerance, and with one spatial axis method='implicit'."
    ),
    Failure.OUT_OF_ROOM: (
        "The simulation takes too many steps for its derivative to record. Pass a max_step near "
        "the length of a typical step, which makes room for them, or raise the tolerance."
    ),
    Failure.NOT_FINITE: (
        "The simulation did not stay finite, however short the steps. The initial values must "
        "be finite. The diffusivity must be finite and not negative: keep a function from going "
        "negative with jnp.maximum. A mass must be positive. Or the solution itself blows up."
    ),
    Failure.BLOW_UP: (
        "The solution blows up: it grows without limit. Check the signs of the source and of any "
        "operator, or end the simulation earlier."
    ),
    Failure.BAD_TIMES: "times must be finite, not negative, and in order. No jump may be NaN.",
}
# Fewer steps than this round so little that their sums need no compensation.
_FEW_STEPS = 200
# A function's g may be negative where u has dipped below 0 by this share of its largest size.
_DEEPEST_DIP = 0.25


class _Settings(NamedTuple):
    """What shapes the compiled program, beside the types of the arrays."""

    method: type[Stepper]
    readings: int
    compensates: bool
    room: Room


def simulated(
    problem: GridProblem,
    timeline: Timeline,
    observer: Observer,
    method: type[Stepper],
    forecast: Forecast,
    *,
    readings: int,
    max_step: float | None,
    tolerance: float | None,
    full_output: bool,
) -> PyTree[Array] | Solution:
    """The user's result. A failure raises, or gives NaN if it cannot be seen yet."""
    longest = min(np.inf if max_step is None else max_step, float(np.finfo(problem.dtype).max))
    goals = jax.tree.map(lambda x: np.asarray(x, problem.dtype), (longest, tolerance))
    arguments = problem, timeline, observer, *goals
    # Only a traced call can be differentiated. Others all share one program, whatever their steps.
    room = room_for(problem, forecast) if checks.is_traced(arguments) else Room(0, 0, 0)
    compensates = not (forecast.is_fixed and forecast.step and forecast.steps < _FEW_STEPS)
    settings = _Settings(method, readings, compensates, room)
    value, report = _run(*arguments, settings=settings)
    failure = known_failure(report.failure)
    if failure == Failure.OUT_OF_ROOM:  # Outside `jit`, it can be run again.
        settings = settings._replace(room=room._replace(steps=2 * MAX_STEPS))
        value, report = _run(*arguments, settings=settings)
        failure = known_failure(report.failure)

    if failure is not None:
        _LOG.debug("%d steps in time, with %d stages in all", report.steps, report.stages)
    if failure:
        message = f"{_reasons(problem)[failure]} It ended at t={float(report.reached):g}."
        if not full_output:
            raise (RuntimeError if failure == Failure.ROUNDING else ValueError)(message)
        _LOG.warning("%s", message)
    if full_output:
        return Solution(value, report.error, report.failure == 0, report.steps)
    return value


def _reasons(problem: GridProblem) -> dict[Failure, str]:
    not_finite = f"{_REASONS[Failure.NOT_FINITE]} {problem.rules_of_terms}".rstrip()
    return {**_REASONS, Failure.NOT_FINITE: not_finite}


@functools.partial(bounded_jit, static_argnames=("settings",))
def _run(*arguments: PyTree, settings: _Settings) -> tuple[PyTree[Array], Report]:
    def run(
        problem: GridProblem,
        timeline: Timeline,
        observer: Observer,
        max_step: Array,
        tolerance: Array | None,
    ) -> tuple[PyTree[Array], Report]:
        state, unit = problem.initial_state(), jnp.asarray(timeline.unit)
        # One NaN fails the step, so a guard need not spread it.
        grid = replaced(problem.grid, guards_each_pixel=True)
        dynamics = replaced(problem.dynamics.starting_from(state), grid=grid, time_unit=unit)
        shifted, offset = dynamics.without_offset(state)
        task = Task(
            shifted,
            offset,
            timeline.intervals,
            observer.for_run(shifted, offset),
            max_step / unit,
            tolerance,
            observer.resolutions,
            reads_whole_state=observer.function is None,
            has_first_reading=not observer.reads_borders,
            shapes=observer.shapes,
            **settings._asdict(),
        )
        result, report = solve(state, task)
        report = report._replace(reached=report.reached * unit)

        has_dipped = _has_dipped_too_far(dynamics, state, result.end, report.reached)
        failure = jnp.where(
            report.failure > 0, report.failure, Failure.NOT_FINITE.where(has_dipped)
        )
        failure = jnp.maximum(failure, Failure.BAD_TIMES.where(~jnp.asarray(timeline.is_valid)))
        # A sensor far from the trouble could still look plausible, so spoil every reading.
        one = nan_if_failed(failure, _reasons(problem), state.dtype)
        value = observer.result([one * x for x in result.readings])
        return value, report._replace(failure=failure, error=one * report.error)

    # The axes of what `observe` returns need not match those of u, so it is replicated.
    problem, _, observer, *_ = arguments
    like = problem.u if observer.function is None else jnp.zeros(())
    return with_auto_sharding(run, *arguments, like=like)


def _has_dipped_too_far(dynamics: GridDynamics, first: Array, last: Array, end: Array) -> Array:
    """Whether g is negative at the start or the end, where u is not just a little below 0."""
    first, last = lax.stop_gradient((first, last))
    depth = _DEEPEST_DIP * jnp.maximum(largest_size(first), largest_size(last))
    model = with_deepest_dip(dynamics.model, depth)
    if model is None or not dynamics.is_nonlinear:
        return jnp.bool_(False)
    fields = [
        model.at_time(t).evaluate(u, dynamics.grid, dynamics.max_diffusivity)
        for u, t in ((first, 1e-9 * end), (last, (1 - 1e-6) * end))
    ]
    return jnp.stack([jnp.isnan(g).any() for g in jax.tree.leaves(fields)]).any()
