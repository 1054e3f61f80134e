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

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.lockstep import while_any
from fedjax._core.arrays import largest_size, noise_like
from fedjax._equation.closure import closures_in
from fedjax._equation.failure import Failure
from fedjax._time.controlled.control import Control
from fedjax._time.controlled.march import MAX_STEPS, march
from fedjax._time.controlled.tape import Tape
from fedjax._time.controlled.task import Packed, Report, Result, Task

# What `max_step` alone promises.
GROSS_ERROR = 0.05
# A run is good enough if its estimated error is within this share of the tolerance.
_MARGIN = 0.6
# So many runs in a row may fail, or leave the error as it was.
_MAX_SETBACKS = 3


class _Search(NamedTuple):
    """What one run hands to the next.

    Attributes:
        result: That of the latest run, or once the search `is_over` that of the chosen one. Its
            last state is packed.
        report: Likewise.
        fineness: That of the latest run, and 0 before the first.
        next_fineness: That of the next run, or of the chosen one.
        on_tape: That of the run on the tape. If another is chosen, that one is run again.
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
    """The result of the coarsest run that is good enough. A `tape` gets that run's steps."""
    packed = Packed.of(backend, task)
    first_state, first_reading = packed.enter(u), task.observe(u)
    tolerance = GROSS_ERROR if task.tolerance is None else task.tolerance
    # Without a reaction an error can only decay, and the sum of all is far too cautious.
    trusted_sum = 0.8 * GROSS_ERROR if packed.equation.has_reaction else 10 * GROSS_ERROR

    def run_again(last: _Search, runs: Array) -> tuple[_Search, Array]:
        fineness, control = last.next_fineness, _control(packed, task, last.next_fineness, u)
        # If the first run is likely to be chosen, the second only checks it, and spares the tape.
        records = (runs != 1) | (task.tolerance is not None and not task.method.trusts_first_run)
        result, report, tape = march(packed, task, control, first_state, last.tape, records)
        is_first, has_failed = last.fineness == 0, report.failure > 0
        is_comparable = ~(is_first | has_failed | (last.report.failure > 0))
        difference = _difference(packed, task, last.result, result, Result(u, first_reading))
        # At q = 2 this is q² − 1. Beyond, it is smaller, in case that errors fall more slowly.
        fine_error = difference / (3 * (fineness / last.fineness - 1))
        fine_error = control.shared(jnp.where(is_comparable, fine_error, jnp.inf))
        coarse_error = control.shared(fine_error + difference)

        # A good run that is no longer on the tape is not worth running again.
        is_last_good = (coarse_error <= _MARGIN * tolerance) & (runs == 1) & ~records
        keeps_last = last.is_over | is_last_good
        is_good = fine_error <= _MARGIN * tolerance
        if task.tolerance is None:
            is_good |= is_first & ~has_failed & (report.error <= trusted_sum)
        factor = jnp.clip(1 + fine_error / (2.5 * _MARGIN * tolerance), 2, 4)
        factor = jnp.where(is_comparable, factor, 2)

        # Before its steps resolve a solution, a run's error is large and need not fall.
        has_stalled = is_comparable & (fine_error > last.report.error / 1.5)
        setbacks = jnp.where(has_failed | has_stalled, last.setbacks + 1, 0)
        failure = _reason_to_stop(report, setbacks, factor)
        failure = jnp.where(is_good, 0, failure)
        error = (
            fine_error
            if task.tolerance is not None
            else jnp.where(is_first, report.error, fine_error)
        )
        is_over = keeps_last | is_good | (failure > 0)
        report = report._replace(error=error, failure=jnp.where(is_over, failure, report.failure))

        kept = last.report._replace(error=jnp.where(last.is_over, last.report.error, coarse_error))
        result, report = jax.tree.map(
            lambda a, b: jnp.where(keeps_last, a, b), (last.result, kept), (result, report)
        )
        chosen = jnp.where(keeps_last & ~last.is_over, last.fineness, fineness)
        next_fineness = jnp.where(is_over, chosen, factor * fineness)
        on_tape = jnp.where(records, fineness, last.on_tape)
        search = _Search(result, report, tape, fineness, next_fineness, on_tape, setbacks, is_over)
        return search, runs + 1

    def goes_on(search: _Search) -> Array:
        if tape is None:
            return ~search.is_over
        return search.next_fineness != search.on_tape

    zero, blank = jnp.zeros((), u.dtype), Result(first_state, task.blank_readings(u))
    search = _Search(
        blank, Report.blank(u), tape, zero, zero + 1, zero, jnp.int32(0), jnp.bool_(False)
    )
    search, _ = while_any(goes_on, run_again, search, jnp.int32(0))
    result = search.result._replace(end=packed.leave(search.result.end))
    return result, search.report, search.tape


def _control(packed: Packed, task: Task, fineness: Array, u: Array) -> Control:
    lengths = jnp.asarray(task.intervals.length)
    goal, usual = None, jnp.minimum(task.max_step, lengths.max())
    if task.tolerance is not None:
        # A step's error goes as the cube of its length, and a run's as the method's order.
        goal = task.method.first_goal * (task.tolerance / 1e-3) ** (3 / task.method.order)
        goal, usual = jnp.minimum(goal, 0.03), jnp.minimum(usual, lengths.sum() / 4)
    level = jnp.zeros((), u.dtype)
    if task.offset is not None:
        level = largest_size(packed.packing.pack(task.offset), packed.packing.pixel_axes)
    axes = {axis: None for closure in closures_in(task.dynamics) for axis in closure.named_axes}
    usual = jnp.where(usual > 0, usual, 1)  # All readings may be at t = 0.
    return Control(goal, usual, fineness, level, packed.packing, tuple(axes))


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


def _difference(packed: Packed, task: Task, coarse: Result, fine: Result, first: Result) -> Array:
    """The largest relative difference in any array of the readings, or in the last state."""
    dtype, end = fine.end.dtype, packed.leave(fine.end)
    eps = float(jnp.finfo(dtype).eps)
    # What the state's own rounding makes of a reading. A sum that should be 0 holds nothing else.
    shaken = packed.leave(fine.end * (1 + 16 * eps * noise_like(fine.end)))
    noises = [a - b for a, b in zip(task.observe(shaken), task.observe(end), strict=True)]
    arrays = zip(
        [*coarse.readings, packed.leave(coarse.end)[None]],
        [*fine.readings, end[None]],
        [*first.readings, first.end],
        [*noises, shaken - end],
        [*task.resolutions, eps],
        strict=True,
    )
    counted = [row for row in arrays if row[-1] is not None and row[0].size != 0]
    return jnp.stack([_relative_difference(*row) for row in counted]).max()


def _relative_difference(
    coarse: Array, fine: Array, first: Array, noise: Array, resolution: float
) -> Array:
    """‖fine − coarse‖ over ‖fine − its mean‖, so that an offset, as in kelvin, changes nothing.

    `first` is the value at time 0, which counts towards the variation. Rounding is no error here.
    """

    def finite(x: Array) -> Array:
        return jnp.where(jnp.isfinite(x), x, 0)  # Invalid pixels may hold NaN.

    unit = jnp.maximum(largest_size(finite(fine)), jnp.finfo(fine.dtype).tiny)  # Against overflow.
    count, first_count = (jnp.isfinite(x).astype(x.dtype).sum() for x in (fine, first))

    def squares(x: Array) -> Array:
        return jnp.sum(jnp.square(finite(x / unit)))

    mean = (finite(fine / unit).sum() + finite(first / unit).sum()) / (count + first_count) * unit
    variation = jnp.sqrt((squares(fine - mean) + squares(first - mean)) / (count + first_count))
    size = jnp.sqrt(squares(fine) / count)
    rounding = resolution * size + jnp.sqrt(squares(noise) / max(noise.size, 1))
    difference = jnp.sqrt(squares(fine - coarse) / count) - rounding
    is_constant = variation <= 64 * jnp.finfo(fine.dtype).eps * size  # As a conserved sum is.
    return jnp.where(difference > 0, difference / jnp.where(is_constant, size, variation), 0)
