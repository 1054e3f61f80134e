"""What the loop is asked to simulate."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import GridPacking
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray, Index, Shape
from fedjax._equation.closure import closures_in
from fedjax._equation.equation import Dynamics, Equation
from fedjax._time.steppers.stepper import Step, Stepper

Observe: TypeAlias = Callable[[Array, Array | None, Array], list[Array]]


class Interval(NamedTuple):
    """The time from one reading or jump to the next. In a `Task`, each field lists all intervals.

    No step crosses an interval's end, so nothing is interpolated, and no step holds a jump.

    Attributes:
        slot: The number of the reading at its end, or else of the next reading to come.
    """

    start: AnyArray
    length: AnyArray
    slot: AnyArray
    ends_at_reading: AnyArray

    def at(self, number: Index) -> "Interval":
        """One of a list of intervals."""
        return Interval(*(x[number] for x in self))

    @property
    def reading_time(self) -> Array:
        """Just before the end. If a forcing jumps there, a reading sees the one that has acted."""
        end = jnp.asarray(self.start + self.length)
        return end * (1 - 4 * jnp.finfo(end.dtype).eps)

    def step(self, begin: Array, share: Array) -> Step:
        """The step over the part of this interval from `begin` to `begin` + `share`.

        A derivative holds those two fixed. So a reading or a jump that moves takes the steps along.
        """
        start, length = jnp.asarray(self.start), jnp.asarray(self.length)
        # A forcing may jump at either end, and the user's test for that time has its own rounding.
        eps, end = jnp.finfo(start.dtype).eps, start + length
        earliest = start + jnp.minimum(4 * eps * start + eps**2 * length, length / 2)
        latest = end - jnp.minimum(4 * eps * end, length / 2)
        return Step(start + begin * length, share * length, *lax.stop_gradient((earliest, latest)))


class Room(NamedTuple):
    """How much a derivative may store: steps on its tape, states, and stages of one step."""

    steps: int
    states: int
    stages: int


@pytree
class Task:
    """All that a simulation is given, but for its first state.

    Attributes:
        dynamics: Those of the state minus `offset`.
        observe: A pytree that maps a state, its offset and its time to a reading: a list of arrays
            of the state's type.
        tolerance: The goal for the error of the readings. With None, the steps have `max_step`.
        resolutions: For each array of a reading, the relative rounding of the type that the user
            gets. It is None for integers, which have no error to speak of.
        reads_whole_state: Whether a reading is the state itself.
        has_first_reading: Whether a reading at t = 0 tells how much the readings vary. A flux need
            not, as it may start from infinity.
        shapes: For each array of a reading, its shape.
        readings: How many readings there are.
        compensates: Whether there may be so many steps that their rounding must be made up for.
    """

    dynamics: Dynamics
    offset: Array | None
    intervals: Interval
    observe: Observe
    max_step: Array
    tolerance: Array | None
    resolutions: tuple[float | None, ...] = static()
    reads_whole_state: bool = static()
    has_first_reading: bool = static()
    shapes: tuple[Shape, ...] = static()
    readings: int = static()
    compensates: bool = static()
    method: type[Stepper] = static()
    room: Room = static()

    def blank_readings(self, u: Array) -> list[Array]:
        """Each array of a reading, stacked along a new first axis, and filled with zeros."""
        return [jnp.zeros_like(u, shape=(self.readings, *shape)) for shape in self.shapes]


@pytree
class Packed:
    """A task's equation and observer on one backend. Its states are packed, and lack the offset."""

    equation: Equation
    offset: Array | None
    observe: Observe
    method: type[Stepper] = static()
    packing: GridPacking = static()
    backend: Backend = static()

    @classmethod
    def of(cls, backend: Backend, task: Task) -> "Packed":
        backend = task.method.backend_for(backend)
        backend = backend.for_costly_steps() if closures_in(task.dynamics) else backend
        equation, packing = task.dynamics.for_backend(backend)
        assert isinstance(packing, GridPacking)
        equation = backend.materialize(equation)
        return cls(equation, task.offset, task.observe, task.method, packing, backend)

    @property
    def stepper(self) -> Stepper:
        return self.method(self.backend, self.equation, self.packing)

    def enter(self, u: Array) -> Array:
        return self.packing.pack(u if self.offset is None else u - self.offset)

    def leave(self, u: Array) -> Array:
        u = self.packing.unpack(u)
        return u if self.offset is None else u + self.offset

    def read(self, u: Array, t: Array) -> list[Array]:
        return self.observe(self.packing.unpack(u), self.offset, t)

    def with_reading(self, readings: list[Array], u: Array, interval: Interval) -> list[Array]:
        """`readings`, with that of `u` in the interval's slot. A later one overwrites a jump's."""
        pairs = zip(readings, self.read(u, interval.reading_time), strict=True)
        return [lax.dynamic_update_index_in_dim(all_, x, interval.slot, 0) for all_, x in pairs]


class Result(NamedTuple):
    """The last state, and each array of a reading, stacked along a new first axis."""

    end: Array
    readings: list[Array]


class Report(NamedTuple):
    """How a simulation went.

    Attributes:
        error: An estimate of the readings' error, relative to their standard deviation.
        failure: The code of a `Failure`.
        steps: The number of accepted steps.
        stages: How often the equation was evaluated for them.
        reached: The time at which the run ended.
    """

    error: Array
    failure: Array
    steps: Array
    stages: Array
    reached: Array

    @classmethod
    def blank(cls, u: Array) -> "Report":
        zero, none = jnp.zeros_like(u, shape=()), jnp.zeros_like(u, jnp.int32, ())
        return cls(zero, none, none, none, zero)
