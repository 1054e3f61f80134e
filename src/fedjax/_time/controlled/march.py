"""One run of a simulation: an outer loop over the intervals, and an inner one over their steps.

Each turn of the inner loop attempts a step, and keeps it or not. A sample of a batch that has
reached the interval's end, or has failed, attempts steps of length 0 until the others arrive.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.lockstep import any_in_batch, settled, while_any
from fedjax._core.arrays import largest_size, tree_where
from fedjax._equation.failure import Failure
from fedjax._time.controlled.control import Control
from fedjax._time.controlled.tape import Row, Tape
from fedjax._time.controlled.task import Interval, Packed, Report, Result, Task

# A run gives up as soon as it foresees more than this.
MAX_STEPS, MAX_EVALUATIONS = 2_000_000, 100_000_000
# It looks ahead after so many stages, and again whenever their number has doubled.
_FIRST_REVIEW = 1 << 13
# So many rejections in a row have shortened a step beyond all use.
_MAX_REJECTIONS = 60


class _Clock(NamedTuple):
    """The share of an interval that has passed, as a sum of two numbers.

    With one, a step could be no shorter than 10⁻⁷ of the interval in float32, and many short steps
    would not add up to it.
    """

    passed: Array
    rest: Array

    @property
    def left(self) -> Array:
        return (1 - self.passed) - self.rest

    def after(self, share: Array) -> "_Clock":
        share_and_rest = share + self.rest
        passed = self.passed + share_and_rest
        clock = _Clock(passed, share_and_rest - (passed - self.passed))
        return tree_where(
            share < self.left, clock, _Clock(jnp.ones_like(share), jnp.zeros_like(share))
        )


class _Effort(NamedTuple):
    """The attempts and their stages so far. And the stages, and the time, at the last review."""

    attempts: Array
    stages: Array
    rejections_in_a_row: Array
    reviewed_stages: Array
    reviewed_time: Array

    def after(
        self, stages: Array, is_rejected: Array, now: Array, end: Array
    ) -> tuple["_Effort", Array]:
        """The effort after one more attempt, and whether the run will need too much of it."""
        attempts, stages = self.attempts + (stages > 0).astype(stages.dtype), self.stages + stages
        in_a_row = jnp.where(is_rejected, self.rejections_in_a_row + 1, 0)
        is_due = stages >= jnp.maximum(2 * self.reviewed_stages, _FIRST_REVIEW // 2)
        # The latter half of the work has led from the last review to now. Steps that are still
        # growing fast, as after a stiff start, tell nothing about the rest.
        factor = 1 + (end - now) / (now - self.reviewed_time) / 2
        is_steady = is_due & (stages >= _FIRST_REVIEW) & (now <= 4 * self.reviewed_time)
        factor = jnp.where(is_steady, factor, 1)
        is_too_much = (factor * attempts.astype(now.dtype) > 2 * MAX_STEPS) | (
            factor * stages.astype(now.dtype) > MAX_EVALUATIONS
        )
        review = tree_where(is_due, (stages, now), (self.reviewed_stages, self.reviewed_time))
        return _Effort(attempts, stages, in_a_row, *review), is_too_much


class _Progress(NamedTuple):
    """What one attempt hands to the next.

    Attributes:
        owed: What rounding has cut from the steps' changes, and the next step is to add (Kahan's
            summation). Without it, a slow change in many short steps would be lost altogether.
        start: What the stepper knows of `u`.
        largest: For each channel, the largest size of the state so far.
        wish: The length that the next step should have.
        runaway: The last time at which the state grew at a pace that only a blow-up has, or −1.
        report: Its `error` is the sum of the steps' relative errors.
    """

    u: Array
    owed: Array | None
    start: PyTree
    largest: Array
    wish: Array
    runaway: Array
    report: Report
    effort: _Effort
    tape: Tape | None


class Run(NamedTuple):
    """What `march` gives. The result's last state is packed.

    Attributes:
        report: Its `error` is the sum of the steps' relative errors.
        largest: The largest size that the state has had.
    """

    result: Result
    report: Report
    largest: Array
    tape: Tape | None


def march(
    packed: Packed, task: Task, control: Control, u: Array, tape: Tape | None, records: Array
) -> Run:
    """One run from the packed state `u`.

    If it `records`, it overwrites the `tape`. That flag is the same for all samples of a batch.
    """
    intervals = Interval(*map(jnp.asarray, task.intervals))
    stepper, lengths = packed.stepper, intervals.length
    starter, zero = stepper.starter(u), jnp.zeros((), u.dtype)
    start = starter(u, intervals.at(0).step(zero, zero).time_at(0.0))
    first_length = jnp.where(lengths.any(), lengths[jnp.argmax(lengths > 0)], 1)
    usual = control.usual if control.goal is None else jnp.minimum(control.usual, first_length)
    limit = stepper.limits(start, usual).first
    first_step = control.first_step(limit, first_length, packed.equation.reads_time)
    end = intervals.start[-1] + lengths[-1]
    marcher = _Marcher(packed, control, starter, first_step, end, records)

    def cross(carry: PyTree, interval: Interval) -> tuple[PyTree, Array]:
        progress, first, readings = carry
        progress, number = marcher.cross(progress, first, interval)
        readings = packed.with_reading(readings, progress.u, interval)
        return (progress, number, readings), number - first

    none = jnp.int32(0)
    progress = _Progress(
        u=u,
        owed=jnp.zeros_like(u) if task.compensates else None,
        start=start,
        largest=largest_size(u, packed.packing.pixel_axes),
        wish=jnp.full((), jnp.inf, u.dtype),
        runaway=zero - 1,
        report=Report.blank(u),
        effort=_Effort(none, none, none, none, zero),
        tape=tape,
    )
    carry = progress, none, task.blank_readings(packed.leave(u))
    carry = settled(lambda carry: cross(carry, intervals.at(0))[0], carry)
    (progress, number, readings), counts = lax.scan(cross, carry, intervals)
    report, tape = progress.report, progress.tape
    if tape is not None:
        is_full = Failure.OUT_OF_ROOM.where(records & (number > tape.room))
        report = report._replace(failure=jnp.where(report.failure > 0, report.failure, is_full))
        end = packed.packing.unpack(progress.u)
        counts, end = tree_where(records, (counts, end), (tape.counts, tape.end))
        tape = tape._replace(counts=counts, end=end)
    return Run(Result(progress.u, readings), report, progress.largest.max(), tape)


@dataclasses.dataclass(frozen=True)
class _Marcher:
    """What stays the same throughout a run, which lasts until the time `end`."""

    packed: Packed
    control: Control
    starter: Callable[[Array, Array], PyTree]
    first_step: Array
    end: Array
    records: Array

    def cross(
        self, progress: _Progress, number: Array, interval: Interval
    ) -> tuple[_Progress, Array]:
        """The progress at the end of `interval`, and the `number` of the next step on the tape.

        Even an interval of length 0 gets a step, for the derivative in its length.
        """
        zero = jnp.zeros_like(progress.wish)
        if self.packed.equation.reads_time:  # A forcing may have jumped since the last step.
            t = interval.step(zero, zero).time_at(0.0)
            progress = progress._replace(start=self.starter(progress.u, t))

        def goes_on(carry: tuple[_Progress, _Clock]) -> Array:
            progress, clock = carry
            return (clock.left > 0) & (progress.report.failure == 0)

        def turn(carry: tuple[_Progress, _Clock], number: Array) -> tuple[PyTree, Array]:
            progress, clock, is_over = self.attempt(*carry, interval, goes_on(carry), number)
            # If no sample is done with this step, the next attempt takes its place on the tape.
            return (progress, clock), number + any_in_batch(is_over).astype(jnp.int32)

        (progress, _), number = while_any(goes_on, turn, (progress, _Clock(zero, zero)), number)
        return progress, number

    def attempt(
        self, before: _Progress, clock: _Clock, interval: Interval, is_active: Array, number: Array
    ) -> tuple[_Progress, _Clock, Array]:
        """Choose a step, take it, and keep it if its error is small enough.

        The flag says whether the step was kept, or the run has just failed.
        """
        control, stepper = self.control, self.packed.stepper
        length = jnp.asarray(interval.length)
        now = clock.passed * length + interval.start
        limit = stepper.limits(before.start, control.usual).any
        longest = control.longest(interval, now, self.first_step, limit)
        share = jnp.where(is_active, control.share_for(before.wish, longest, clock.left, length), 0)
        step, later = interval.step(clock.passed, share), clock.after(share)
        then = interval.step(later.passed, share).time_at(0.0)

        attempt = stepper.attempt(
            before.u, before.owed, before.start, step, lambda u: self.starter(u, then)
        )
        verdict = control.judge(attempt, before.u, step, share, before.largest)
        is_accepted = is_active & (verdict.excess <= 1)
        is_rejected = is_active & ~is_accepted

        stages = jnp.where(is_active, attempt.stages, 0)
        effort, is_too_much = before.effort.after(stages, is_rejected, now, self.end)
        is_stuck = effort.rejections_in_a_row >= _MAX_REJECTIONS
        failure = _failure(is_active & is_stuck, is_active & is_too_much, before, now)
        if before.tape is not None:  # It stops in time to leave room for the rest of a batch.
            is_full = is_active & self.records & (before.report.steps >= 3 * before.tape.room // 4)
            failure = jnp.maximum(failure, Failure.OUT_OF_ROOM.where(is_full))
        # The errors of a rough start die away before the first reading, and so count for less.
        settling = jnp.minimum(8 * control.usual, length + interval.start)
        weight = jnp.where(now < settling, (now + step.length) / settling, 1)
        report = Report(
            error=before.report.error + weight * verdict.relative_error,
            failure=before.report.failure,
            steps=before.report.steps + 1,
            stages=before.report.stages + stages,
            reached=now + step.length,
        )
        growth = verdict.largest - before.largest
        is_runaway = jnp.any(growth * now > 1e3 * step.length * verdict.largest)
        accepted = before._replace(
            u=attempt.u,
            owed=None if before.owed is None else attempt.change - (attempt.u - before.u),
            start=attempt.next_start,
            largest=verdict.largest,
            runaway=jnp.where(is_runaway, now, before.runaway),
            report=report,
            tape=None,
        )
        rejected = before._replace(start=attempt.same_start, tape=None)
        after = tree_where(is_accepted, accepted, rejected)

        tape = before.tape
        if tape is not None:
            taken = jnp.where(is_accepted, share, 0 * share), jnp.where(is_accepted, stages, 3)
            row = Row(clock.passed, *taken)
            number = jnp.where(self.records, number, np.iinfo(np.int32).max)
            tape = tape.with_step(number, row, self.packed.packing.unpack(before.u))
        wish = control.next_wish(before.wish, step.length, verdict.excess)
        after = after._replace(
            wish=jnp.where(is_active, wish, before.wish),
            report=after.report._replace(failure=jnp.maximum(before.report.failure, failure)),
            effort=effort,
            tape=tape,
        )
        return after, tree_where(is_accepted, later, clock), is_accepted | (failure > 0)


def _failure(is_stuck: Array, is_too_much: Array, progress: _Progress, now: Array) -> Array:
    """The code for a run that no step can take further, or that would need too many."""
    has_stalled = is_too_much & (now - progress.effort.reviewed_time <= 1e-4 * now)
    is_huge = progress.largest.max() > jnp.finfo(now.dtype).max ** 0.8
    blows_up = is_huge | (progress.runaway >= 0.999 * now)
    stuck = jnp.where(blows_up, int(Failure.BLOW_UP), int(Failure.NOT_FINITE)).astype(jnp.int32)
    return jnp.where(is_stuck | has_stalled, stuck, Failure.OUT_OF_CYCLES.where(is_too_much))
