"""Controls the error of the readings, by comparing runs whose steps differ in length.

A run controls only each step's own error. Diffusion forgets those errors, but growth, waves and
transport add them up. So a second run takes steps that are q = 2 times shorter. If errors fall as
the square of the steps, and d is the difference of the two runs, then by Richardson's estimate

    the finer run is off by d / (q² − 1),        and the coarser by d more.

If neither is good enough, a yet finer run follows, and is compared with the last. All runs are
turns of one loop, so they share their compiled code.

With `max_step` alone, the first run is the result if its steps' errors add up to little. Otherwise
it is checked in the same way, against a tolerance of 5%.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.lockstep import while_any
from fedjax._core.arrays import tree_where
from fedjax._equation.failure import Failure
from fedjax._time.controlled.comparison import Difference, difference
from fedjax._time.controlled.control import Control
from fedjax._time.controlled.march import MAX_STEPS, Run, march
from fedjax._time.controlled.tape import Tape
from fedjax._time.controlled.task import Packed, Report, Result, Task

# What `max_step` alone promises.
_GROSS_ERROR = 0.05
# A run is good enough if its estimated error is within this share of the tolerance.
_MARGIN = 0.9
# For the sake of a gradient, a reaction lowers the goal by this factor.
_CAUTION = 7
# But nothing lowers it below this, which float32 can reach.
_LEAST_GOAL = 3e-5
# So many runs in a row may fail, or leave the error as it was.
_MAX_SETBACKS = 3


class _Search(NamedTuple):
    """What one run hands to the next.

    Attributes:
        result: That of the latest run, or once the search `is_over` that of the chosen one. Its
            last state is packed.
        report: Likewise.
        fineness: How many times shorter the latest run's steps were than the first run's.
        next_fineness: That of the next run, or of the chosen one.
        on_tape: That of the run on the tape. If another is chosen, that one is run again.
        setbacks: How many of the latest runs have failed, or left the error as it was.
    """

    result: Result
    report: Report
    tape: Tape | None
    fineness: Array
    next_fineness: Array
    on_tape: Array
    setbacks: Array
    is_over: Array


def refine(
    backend: Backend, u: Array, task: Task, tape: Tape | None
) -> tuple[Result, Report, Tape | None]:
    """The result of a run that is good enough. A `tape` gets that run's steps."""
    packed = Packed.of(backend, task)
    first_state = packed.enter(u)
    first_control = Control.of(packed, task, first_state)
    has_reaction = packed.equation.has_reaction
    # If the first run is likely to be chosen, the second only checks it, and spares the tape.
    prefers_first = task.tolerance is None or task.method.trusts_first_run

    def run_again(last: _Search, number: Array) -> tuple[_Search, Array]:
        """The run of that number, from 0. A sample whose search is over repeats its chosen run."""
        fineness, only_checks = last.next_fineness, (number == 1) & prefers_first
        control = dataclasses.replace(first_control, fineness=fineness)
        run = march(packed, task, control, first_state, last.tape, records=~only_checks)
        gap = lax.cond(
            number > 0,
            lambda: difference(packed, task, first_state, last.result, run.result, run.largest),
            lambda: Difference(run.report.error, run.report.error),  # It is not used.
        )
        gap = jax.tree.map(control.shared, gap)
        verdict = _judged(task, has_reaction, last, run.report, gap, number)
        return _next_search(last, run, verdict, only_checks), number + 1

    def goes_on(search: _Search) -> Array:
        """A search that is over asks for its chosen run next. That must be the one on the tape."""
        return ~search.is_over if tape is None else search.next_fineness != search.on_tape

    zero, blank = jnp.zeros((), u.dtype), Result(first_state, task.blank_readings(u))
    search = _Search(
        blank, Report.blank(u), tape, zero, zero + 1, zero, jnp.int32(0), jnp.bool_(False)
    )
    search, _ = while_any(goes_on, run_again, search, jnp.int32(0))
    result = search.result._replace(end=packed.leave(search.result.end))
    return result, search.report, search.tape


class _Verdict(NamedTuple):
    """What the latest run, and its difference to the one before, have shown.

    Attributes:
        error: The estimate for the latest run, and `last_error` that for the one before.
        factor: How many times finer another run should be.
        failure: The latest run's code, if it is not good enough.
        ends: Whether it is good enough, or no finer run would be.
    """

    error: Array
    last_error: Array
    is_last_good: Array
    factor: Array
    setbacks: Array
    failure: Array
    ends: Array


def _judged(
    task: Task, has_reaction: bool, last: _Search, report: Report, gap: Difference, number: Array
) -> _Verdict:
    """The verdict on the run of that `number`, which gave this `report`."""
    is_comparable = (number > 0) & (report.failure == 0) & (last.report.failure == 0)
    # Beyond q = 2 this divides by less than q² − 1, in case that errors fall more slowly.
    q = last.next_fineness / last.fineness
    error = jnp.where(is_comparable, gap.relative / ((q - 1) * jnp.minimum(q + 1, 3)), jnp.inf)
    goal, next_goal = (_goal(task, has_reaction, gap, n) for n in (number, number + 1))
    last_error, is_good = error + gap.relative, error <= goal

    # The next run aims a little below its goal. Few steps are not yet in proportion to q.
    q = jnp.clip(report.steps.astype(q.dtype) / last.report.steps.astype(q.dtype), q**0.8, q)
    factor = jnp.sqrt(1.4 * gap.relative / (q * q - 1) / next_goal)
    factor = jnp.where(is_comparable, jnp.clip(factor, 1.4, 4), 2)

    has_stalled = is_comparable & (number > 1) & (error > last.report.error / 1.2)
    setbacks = jnp.where((report.failure > 0) | has_stalled, last.setbacks + 1, 0)
    reason = _reason_to_stop(report, setbacks, factor)
    is_good |= (reason > 0) & (error <= _MARGIN * _tolerance(task))
    if task.tolerance is None:  # The first run's own `error` is the sum over its steps.
        error = jnp.where(number == 0, report.error, error)
        is_small = error <= _trusted_sum(task, has_reaction)
        is_good |= (number == 0) & (report.failure == 0) & is_small
    failure = jnp.where(is_good, 0, jnp.maximum(reason, report.failure))
    ends = is_good | (reason > 0)
    return _Verdict(error, last_error, last_error <= goal, factor, setbacks, failure, ends)


def _next_search(last: _Search, run: Run, verdict: _Verdict, only_checks: Array) -> _Search:
    """Keep the run that is chosen, or else the latest, and say which is to run next."""
    chooses_last = only_checks & verdict.is_last_good & ~last.is_over
    latest = run.result, run.report._replace(error=verdict.error, failure=verdict.failure)
    # A chosen run that is repeated can still fail, by not fitting on the tape.
    is_lost = last.is_over & (last.report.failure == 0)
    kept = (
        last.result,
        last.report._replace(
            error=jnp.where(last.is_over, last.report.error, verdict.last_error),
            failure=jnp.where(is_lost, run.report.failure, last.report.failure),
        ),
    )
    keeps_last, is_over = last.is_over | chooses_last, last.is_over | verdict.ends
    result, report = tree_where(keeps_last, kept, latest)
    fineness = last.next_fineness
    chosen = jnp.where(chooses_last, last.fineness, fineness)
    return _Search(
        result,
        report,
        run.tape,
        fineness,
        next_fineness=jnp.where(is_over, chosen, verdict.factor * fineness),
        on_tape=jnp.where(only_checks, last.on_tape, fineness),
        setbacks=verdict.setbacks,
        is_over=is_over,
    )


def _tolerance(task: Task) -> Array | float:
    return _GROSS_ERROR if task.tolerance is None else task.tolerance


def _goal(task: Task, has_reaction: bool, gap: Difference, number: Array) -> Array | float:
    """The error to accept after the run of that number.

    Nobody measures the error of a gradient. But it can be far larger than that of the readings in
    three cases that we can see: if they vary far less than u did at first, if there is a reaction,
    which may oscillate, and if the steps' errors add up so much that two runs were not enough. Then
    a lower goal makes up for it, unless the tolerance is looser than the default, for which we
    promise the gradient to 1%.
    """
    if task.tolerance is None:
        return _GROSS_ERROR / 2  # Steps this long are only roughly in Richardson's range.
    goal = _MARGIN * task.tolerance
    flatness = jnp.where(gap.without_start > gap.relative, gap.relative / gap.without_start, 1)
    caution = _CAUTION if has_reaction else jnp.where(number > 1, 3, 1).astype(flatness.dtype)
    lower = goal * flatness / caution
    lower = jnp.minimum(goal, jnp.maximum(lower, _LEAST_GOAL))
    return jnp.where(task.tolerance < 2e-3, lower, goal)


def _trusted_sum(task: Task, has_reaction: bool) -> float:
    """With `max_step` alone, a run needs no check if its steps' errors add up to less than this."""
    if not has_reaction:  # Diffusion forgets most of them.
        return 10 * _GROSS_ERROR
    return task.method.overestimate * _GROSS_ERROR


def _reason_to_stop(report: Report, setbacks: Array, factor: Array) -> Array:
    """The code of the failure that a run with `factor` times the steps would not mend, or 0."""
    # A coarse run may have strayed to where the equation fails. But no finer one takes less work.
    is_final = (report.failure == Failure.OUT_OF_CYCLES) | (report.failure == Failure.OUT_OF_ROOM)
    has_given_up = setbacks >= _MAX_SETBACKS
    is_too_long = factor * report.steps.astype(factor.dtype) > MAX_STEPS
    own = jnp.maximum(
        Failure.ROUNDING.where(has_given_up), Failure.OUT_OF_CYCLES.where(is_too_long)
    )
    return jnp.where(report.failure > 0, jnp.where(is_final | has_given_up, report.failure, 0), own)
