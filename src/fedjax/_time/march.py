"""The loop of `simulate`: through the steps of a `Timetable`, taking readings on the way.

It is to `simulate` what `integrate.py` is to `diffuse`, with the same equations, cycles and
backends. The difference is that time passes, and that results are wanted at many times. All steps
are one call of our primitive, so the arrays are packed and the operator is built only once.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import repeat
from fedjax._backend.packing import Packing
from fedjax._core.pytree import pytree, static
from fedjax._core.types import Index
from fedjax._equation.closure import closures_in
from fedjax._equation.equation import Dynamics, Equation, Rescaled
from fedjax._time.timetable import MAX_STIFFNESS, Step, Timetable

Saved = TypeVar("Saved")
Save: TypeAlias = Callable[[Saved, Array, Index], Saved]


class March(NamedTuple):
    """All that a simulation is given, but for its first state.

    Attributes:
        dynamics: Those of the state minus `offset`.
        observe: A pytree that maps a state to its reading: a list of arrays of the state's type.
    """

    dynamics: Dynamics
    offset: Array | None
    timetable: Timetable
    observe: Callable[[Array], list[Array]]


class Outcome(NamedTuple):
    """What a simulation gives.

    Attributes:
        end: The last state.
        readings: Each array of a reading, stacked along a new first axis.
        stiffness: The largest product of a step's length and the reaction's rate, up to the first
            that exceeds `MAX_STIFFNESS`. Beyond that limit the readings cannot be trusted.
    """

    end: Array
    readings: list[Array]
    stiffness: Array


@pytree
class PackedMarch:
    """A `March` on one backend. Its methods take and return packed states without the offset."""

    equation: Equation
    offset: Array | None
    timetable: Timetable
    observe: Callable[[Array], list[Array]]
    packing: Packing = static()
    backend: Backend = static()

    @classmethod
    def of(cls, backend: Backend, march: March) -> "PackedMarch":
        backend = backend.for_costly_steps() if closures_in(march.dynamics) else backend
        equation, packing = march.dynamics.for_backend(backend)
        equation = backend.materialize(equation)
        return cls(equation, march.offset, march.timetable, march.observe, packing, backend)

    def enter(self, u: Array) -> Array:
        return self.packing.pack(u if self.offset is None else u - self.offset)

    def leave(self, u: Array) -> Array:
        u = self.packing.unpack(u)
        return u if self.offset is None else u + self.offset

    def reading(self, u: Array) -> list[Array]:
        return self.observe(self.leave(u))

    def equation_of(self, number: Index) -> Rescaled:
        """What the step of that number integrates, in unit time."""
        step, _, _ = self.timetable.step(number)
        return Rescaled(self.equation, jnp.asarray(step.length), jnp.asarray(step.start))

    def take_step(self, u: Array, number: Index) -> Array:
        _, scheme, padding = self.timetable.step(number)
        return scheme.run(self.backend, self.equation_of(number), u, padding)


def outcome_like(u: Array, march: March) -> Outcome:
    """Zeros with the shapes of the outcome."""
    shapes = [x.shape for x in jax.eval_shape(lambda f, u: f(u), march.observe, u)]
    readings = [jnp.zeros_like(u, shape=(march.timetable.readings, *shape)) for shape in shapes]
    return Outcome(u, readings, jnp.zeros_like(u, shape=()))


class _Progress(NamedTuple):
    """An `Outcome` in the making, with the reaction's rate at its latest state."""

    u: Array
    readings: list[Array]
    stiffness: Array
    rate: Array


def run_march(
    backend: Backend, u: Array, march: March, saved: Saved, save: Save[Saved]
) -> tuple[Outcome, Saved]:
    """The outcome, and `saved` after `save(saved, state, number)` was called before each step.

    That state is unpacked, and without the offset.
    """
    packed, timetable = PackedMarch.of(backend, march), march.timetable
    constant_equation = lax.stop_gradient(packed.equation)

    def rate_at(u: Array, t: Array | float) -> Array:
        return constant_equation.reaction_rate(*lax.stop_gradient((u, t)))

    def advance(before: _Progress, number: Index) -> _Progress:
        step, _, _ = timetable.step(number)
        u = backend.materialize(packed.take_step(before.u, number))
        rate = rate_at(u, jnp.asarray(step.start + step.length))
        stiffness = lax.stop_gradient(step.length) * jnp.maximum(before.rate, rate)
        worst = jnp.maximum(
            before.stiffness, jnp.where(before.stiffness > MAX_STIFFNESS, 0, stiffness)
        )
        return _Progress(u, _with_reading(packed, before.readings, u, step), worst, rate)

    def save_and_advance(carry: tuple[_Progress, Saved], number: Index) -> tuple[_Progress, Saved]:
        progress, saved = carry
        return advance(progress, number), save(saved, packed.packing.unpack(progress.u), number)

    _, readings, zero = outcome_like(u, march)
    u = packed.enter(u)
    start = _Progress(u, readings, zero, rate_at(u, 0.0))
    end, saved = repeat(save_and_advance, (start, saved), timetable.length)
    return Outcome(packed.leave(end.u), end.readings, end.stiffness), saved


def _with_reading(packed: PackedMarch, readings: list[Array], u: Array, step: Step) -> list[Array]:
    """`readings`, with that of `u` in it if `step` ends at one.

    Any other step writes zeros into the slot of the next reading, which overwrites them later. A
    write under the condition would make XLA copy all readings.
    """
    blank = [jnp.zeros_like(x, shape=x.shape[1:]) for x in readings]
    reading = lax.cond(step.is_reading, packed.reading, lambda _: blank, u)
    pairs = zip(readings, reading, strict=True)
    return [lax.dynamic_update_index_in_dim(all_, x, step.slot, 0) for all_, x in pairs]
