"""Takes the steps on a tape again, for a derivative.

Forward mode differentiates `replay`. The backward pass goes through the intervals from last to
first. In each it adds the cotangent of the reading, and then has the stepper undo each step, from a
state that `tape.py` restores.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.lockstep import settled
from fedjax._core.pytree import partition, pytree, static
from fedjax._core.types import Index
from fedjax._equation.equation import Equation
from fedjax._time.controlled.tape import Stack, Tape, Timetable
from fedjax._time.controlled.task import Interval, Packed, Result, Room, Task
from fedjax._time.steppers.stepper import Cotangents, Rate, Step, Theta


def replay(backend: Backend, u: Array, task: Task, tape: Tape) -> Result:
    packed, intervals = Packed.of(backend, task), Interval(*map(jnp.asarray, task.intervals))
    start = Result(packed.enter(u), task.blank_readings(u))
    result = _run_forwards(packed, intervals, Timetable.of(tape), start)
    return result._replace(end=packed.leave(result.end))


def _run_forwards(
    packed: Packed, intervals: Interval, timetable: Timetable, start: Result
) -> Result:
    backend, count, limit = packed.backend, len(timetable.counts), timetable.tape.room

    def cross(before: Result, number: Index) -> Result:
        interval = intervals.at(number)

        def advance(u: Array, position: Index) -> Array:
            row = timetable.row(number, position)
            return packed.stepper.advance(u, interval.step(row.begin, row.share), row.stages)

        u = backend.repeat(advance, before.end, timetable.counts[number], limit)
        return Result(u, before.readings and packed.with_reading(before.readings, u, interval))

    return backend.repeat(cross, start, count, count)


@pytree
class _Residuals:
    """What the backward pass starts from.

    Attributes:
        first: The first state, or None if the tape's own states are to be used.
        perturbed: For each leaf of `packed`, and then of `intervals`: is it differentiated?
    """

    packed: Packed
    intervals: Interval
    tape: Tape
    first: Array | None
    perturbed: tuple[bool, ...] = static()
    room: Room = static()


def replay_for_gradient(
    backend: Backend, u: Array, task: Task, tape: Tape, uses_states: bool
) -> Result:
    """A function whose VJP is the backward pass. Nobody reads its value, so that is left blank.

    JAX's own autodiff takes the cotangents of the packed equation on to the user's arrays.
    """
    shapes = [x.shape for x in task.blank_readings(u)]

    def blank(u: Array) -> Result:
        return Result(u, [jnp.zeros_like(u, shape=shape) for shape in shapes])

    @jax.custom_vjp
    def loop(inputs: tuple[Packed, Interval], u: Array, tape: Tape) -> Result:
        return blank(u)

    def forward(*arguments: object) -> tuple[Result, _Residuals]:
        # With `symbolic_zeros`, each leaf arrives wrapped, and says whether it is differentiated.
        perturbed = tuple(leaf.perturbed for leaf in jax.tree.leaves(arguments[0]))
        (packed, intervals), u, tape = jax.tree.map(lambda leaf: leaf.value, arguments)
        first = None if uses_states else u
        return blank(u), _Residuals(packed, intervals, tape, first, perturbed, task.room)

    def backward(residuals: _Residuals, result_bar: Result) -> tuple[object, Array, None]:
        bars = _run_backwards(residuals, result_bar)
        in_order = iter(bars.theta)
        leaves = [next(in_order) if flag else None for flag in residuals.perturbed]
        structure = jax.tree.structure((residuals.packed, residuals.intervals))
        return jax.tree.unflatten(structure, leaves), bars.u, None

    loop.defvjp(forward, backward, symbolic_zeros=True)
    # With a checkpoint, what the model works out on the way need not be kept during the loop.
    packed = jax.checkpoint(functools.partial(Packed.of, backend))(task)
    result = loop((packed, Interval(*map(jnp.asarray, task.intervals))), packed.enter(u), tape)
    return result._replace(end=packed.leave(result.end))


class _Backward(NamedTuple):
    """What one turn of the backward pass hands to the next.

    Attributes:
        u: The state from which the latest turn has stepped.
        target: The number of the step that is the next to be undone.
    """

    bars: Cotangents
    u: Array
    target: Array
    stack: Stack
    scratch: Array | None


def _run_backwards(residuals: _Residuals, result_bar: Result) -> Cotangents:
    """The cotangents of the first state, and of the leaves that are differentiated."""
    packed, intervals = residuals.packed, residuals.intervals
    backend, packing, timetable = packed.backend, packed.packing, Timetable.of(residuals.tape)
    theta, _ = partition(packed, residuals.perturbed[: len(jax.tree.leaves(packed))])

    def theta_in(number: Array) -> tuple[Theta, Callable[[Theta], tuple[Packed, Interval]]]:
        """Within an interval, θ also holds its start and its length, if they are differentiated."""
        return partition((packed, intervals.at(number)), residuals.perturbed)

    def turn(carry: _Backward) -> _Backward:
        """Take the step from the stack's top state. If it is the target, undo it."""
        u = backend.materialize(packing.pack_in_step(carry.stack.state))
        number, position = timetable.locate(carry.stack.number)
        row, (local, combine) = timetable.row(number, position), theta_in(number)

        def at(theta: Theta) -> tuple[Equation, Step]:
            packed, interval = combine(theta)
            return packed.equation, interval.step(row.begin, row.share)

        is_target = carry.stack.number == carry.target
        end, bars, scratch = packed.stepper.retake(
            Rate(backend, at, local), u, row.stages, carry.bars, carry.scratch, is_target
        )
        stack = carry.stack.after_step(packing.unpack(end), carry.target)
        return _Backward(bars, u, carry.target - is_target.astype(jnp.int32), stack, scratch)

    def undo_interval(carry: _Backward, number: Array) -> tuple[_Backward, Theta]:
        (local, combine), interval = theta_in(number), intervals.at(number)

        def reading(theta: Theta, u: Array) -> list[Array]:
            packed, interval = combine(theta)
            return packed.read(u, interval.reading_time)

        reading_bar = [x[interval.slot] for x in result_bar.readings]
        reading_bar = [jnp.where(interval.ends_at_reading, x, 0) for x in reading_bar]
        totals = [*carry.bars.theta, *map(jnp.zeros_like, local[len(theta) :])], carry.bars.u
        _, pullback = jax.vjp(reading, local, carry.u)
        theta_bar, u_bar = backend.add_pulled_back(pullback, reading_bar, None, totals)

        first = timetable.ends[number] - timetable.counts[number]
        carry = settled(turn, carry._replace(bars=Cotangents(u_bar, theta_bar)))
        carry = lax.while_loop(lambda carry: carry.target >= first, turn, carry)
        u_bar, theta_bar = carry.bars
        bars = Cotangents(u_bar, theta_bar[: len(theta)])
        return carry._replace(bars=bars), theta_bar[len(theta) :]

    if residuals.first is None:
        stack, end = Stack.as_recorded(timetable), packing.pack(residuals.tape.end)
    else:
        stack = Stack.from_first(packing.unpack(residuals.first), residuals.room.states)
        end = _run_forwards(packed, intervals, timetable, Result(residuals.first, [])).end
    bars = Cotangents(result_bar.end, [jnp.zeros_like(x) for x in theta])
    scratch = packed.stepper.scratch(end, residuals.room.stages)
    carry = _Backward(bars, end, timetable.ends[-1] - 1, stack, scratch)
    numbers = jnp.arange(len(timetable.counts), dtype=jnp.int32)
    carry = settled(lambda carry: undo_interval(carry, numbers[0])[0], carry)
    carry, intervals_bar = lax.scan(undo_interval, carry, numbers, reverse=True)
    return Cotangents(carry.bars.u, [*carry.bars.theta, *intervals_bar])
