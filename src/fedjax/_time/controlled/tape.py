"""What a run records for its derivatives: every accepted step, and a few of the states.

The backward pass needs the state before each step, from last to first. Those come from a stack of K
places. The run cuts its steps into segments of K, K − 1, … 1, and segment i uses the places from i
upwards. For K = 3, the steps 0 to 5 use the places

    0 1 2 | 1 2 | 2

So each segment overwrites all of the one before, except for its first state. From that state, the
backward pass recomputes the rest of the segment when it gets there. K places thus serve
K (K + 1) / 2 steps, for one more forward pass, and nobody has to know their number in advance.

After a longer run, the backward pass starts from the first state alone. It then knows the number of
steps, and follows Griewank's binomial schedule (1992): with c free places and r passes over each
step, it can undo (c + r)! / (c! r!) steps.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.lockstep import any_in_batch, largest_in_batch
from fedjax._core.arrays import stack_scalars
from fedjax._core.types import Index
from fedjax._time.controlled.task import Task

# With the fewest places that a stack has, so many passes serve far more steps than a run may take.
_MAX_PASSES = 12


class Row(NamedTuple):
    """One step: where it begins and how long it is, as shares of its interval, and its stages."""

    begin: Array
    share: Array
    stages: Array


class Tape(NamedTuple):
    """The steps of a run. In a batch, a sample has a step of share 0 wherever it had to wait.

    Attributes:
        rows: For each step, the fields of a `Row`. One more on top takes those that do not fit.
        counts: The number of steps in each interval.
        states: The stack, unpacked. One more place on top takes the states that do not fit.
        end: The last state, unpacked. Like those on the stack, it lacks the offset.
    """

    rows: Array
    counts: Array
    states: Array
    end: Array

    @classmethod
    def blank(cls, u: Array, task: Task) -> "Tape":
        rows = jnp.zeros_like(u, shape=(task.room.steps + 1, len(Row._fields)))
        counts = jnp.zeros_like(u, jnp.int32, task.intervals.start.shape)
        return cls(rows, counts, jnp.zeros_like(u, shape=(task.room.states + 1, *u.shape)), u)

    @property
    def room(self) -> int:
        """For how many steps."""
        return len(self.rows) - 1

    def with_step(self, number: Array, row: Row, u: Array) -> "Tape":
        """This tape with the step of that number, which starts from `u`."""
        fields = stack_scalars([x.astype(u.dtype) for x in row])
        rows = lax.dynamic_update_index_in_dim(self.rows, fields, jnp.minimum(number, self.room), 0)
        place = _place_of(number, len(self.states) - 1)
        return self._replace(
            rows=rows, states=lax.dynamic_update_index_in_dim(self.states, u, place, 0)
        )


class Timetable(NamedTuple):
    """A tape's steps, numbered alike for all samples of a batch.

    A backend may have recorded the samples in several groups, whose `counts` then differ. Here each
    interval has the largest count of any sample, and the others wait at its end.

    Attributes:
        ends: For each interval, the number of steps up to its end.
    """

    tape: Tape
    counts: Array
    ends: Array
    own_ends: Array

    @classmethod
    def of(cls, tape: Tape) -> "Timetable":
        counts = largest_in_batch(tape.counts)
        ends, own_ends = (jnp.cumsum(x, dtype=x.dtype) for x in (counts, tape.counts))
        return cls(tape, counts, ends, own_ends)

    def row(self, interval: Index, position: Index) -> Row:
        """The step at this position within the interval of that number."""
        own_count = self.tape.counts[interval]
        number = self.own_ends[interval] - own_count + position
        row = Row(*self.tape.rows[jnp.minimum(number, self.tape.room)])
        waits = position >= own_count
        stages = jnp.where(waits, 3, row.stages.astype(jnp.int32))
        return Row(jnp.where(waits, 1, row.begin), jnp.where(waits, 0, row.share), stages)

    def locate(self, number: Array) -> tuple[Array, Array]:
        """The interval that holds the step of that number, and its position there."""
        interval = jnp.searchsorted(self.ends, number, side="right").astype(jnp.int32)
        return interval, number - (self.ends[interval] - self.counts[interval])


class Stack(NamedTuple):
    """The states of the backward pass. Up to `top`, place i holds that before step `numbers[i]`.

    Attributes:
        goal: The top state is being advanced to the step of this number, and is kept from there on.
    """

    states: Array
    numbers: Array
    top: Array
    goal: Array

    @classmethod
    def from_first(cls, first: Array, size: int) -> "Stack":
        states = jnp.broadcast_to(first, (size + 1, *first.shape))
        return cls(states, jnp.zeros(size + 1, jnp.int32), jnp.int32(0), jnp.int32(0))

    @classmethod
    def as_recorded(cls, timetable: Timetable) -> "Stack":
        tape, last = timetable.tape, timetable.ends[-1] - 1
        size = len(tape.states) - 1
        top, starts = _place_of(last, size), jnp.asarray(_segment_starts(size))
        is_usable = (top < size) & ~any_in_batch(jnp.any(tape.counts != timetable.counts))
        # Below the last segment lie the first states of the earlier ones.
        numbers = jnp.minimum(starts, last - top + jnp.arange(size + 1, dtype=jnp.int32))
        top, numbers = (jnp.where(is_usable, x, 0) for x in (top, numbers))
        return cls(tape.states, numbers, top, jnp.int32(0))

    @property
    def state(self) -> Array:
        return lax.dynamic_index_in_dim(self.states, self.top, keepdims=False)

    @property
    def number(self) -> Array:
        return self.numbers[self.top]

    def after_step(self, end: Array, target: Array) -> "Stack":
        """The stack after the step from its top state, which has led to `end`.

        If that step was the `target`, the next to be undone, it has served and is removed.
        """
        size, left = len(self.numbers) - 1, target - self.number + 1
        capacities, free = jnp.asarray(_capacities(size)), size - 1 - self.top
        passes = jnp.minimum(jnp.sum(capacities[free] < left, dtype=jnp.int32), _MAX_PASSES - 1)
        # Leave as many steps as the places above the next one can undo in so many passes.
        stride = jnp.maximum(left - capacities[jnp.maximum(free - 1, 0), passes], 1)
        is_kept, is_done = self.number >= self.goal, left == 1
        place = self.top + is_kept.astype(jnp.int32)
        return Stack(
            lax.dynamic_update_index_in_dim(self.states, end, place, 0),
            self.numbers.at[place].set(self.number + 1),
            top=jnp.where(is_done, jnp.maximum(self.top - 1, 0), place),
            goal=jnp.where(is_done, 0, jnp.where(is_kept, self.number + stride, self.goal)),
        )


def _segment_starts(size: int) -> np.ndarray:
    return np.cumsum(np.r_[0, np.arange(size, 0, -1)], dtype=np.int32)


def _place_of(number: Array, size: int) -> Array:
    """Where a run stores the state before that step: at `size`, if it does not fit."""
    places = np.concatenate([*(np.arange(first, size) for first in range(size)), [size]])
    return jnp.asarray(places, jnp.int32)[jnp.minimum(number, len(places) - 1)]


@functools.cache
def _capacities(size: int) -> np.ndarray:
    """How many steps can be undone, by the free places and the passes over each step."""
    rows = [[min(math.comb(c + r, r), 1 << 30) for r in range(_MAX_PASSES)] for c in range(size)]
    return np.array(rows, np.int32)
