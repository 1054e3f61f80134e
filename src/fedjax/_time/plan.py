"""From a user's choices and a time to the cycles that will run."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from fedjax._base import checks
from fedjax._base.pytree import pytree, static
from fedjax._base.types import Function, Index, Numbers
from fedjax._time.fed import Fed
from fedjax._time.recurrence import Recurrence
from fedjax._time.schedule import Kernel, cycle_length
from fedjax._time.scheme import Scheme

Method = Literal["fed", "fsi"]
Derivative = Literal["reversed", "plain"]


class Cycle(NamedTuple):
    """The scheme `build(steps, *arguments)`, in a form that `jit` can take as static."""

    build: Function
    steps: int
    arguments: tuple[float | str, ...]


class Plan(NamedTuple):
    """`count` cycles: one of each kind, or all of the one kind."""

    kinds: tuple[Cycle, ...]
    count: int  # type: ignore[assignment]
    derivative: Derivative = "reversed"


@dataclasses.dataclass(frozen=True)
class Stepping:
    """The arguments that choose the steps, checked."""

    cycles: int = 5
    kernel: Kernel = "box"
    method: Method = "fed"
    derivative: Derivative = "reversed"

    def __post_init__(self) -> None:
        self.__dict__.update(cycles=checks.whole_number("cycles", self.cycles, 1))
        checks.require_choice("kernel", self.kernel, get_args(Kernel))
        checks.require_choice("method", self.method, get_args(Method))
        checks.require_choice("derivative", self.derivative, get_args(Derivative))
        if self.method != "fed" and self.kernel != "box":
            raise ValueError(
                f"method={self.method!r} has no choice of kernel, but kernel={self.kernel!r}. "
                "Use kernel='box' or method='fed'."
            )

    def plan(self, time: float, tau_max: float, linear: bool) -> Plan:
        """The shortest stable plan for any time up to `time`."""
        steps = cycle_length(time, cycles=self.cycles, tau_max=tau_max, kernel=self.kernel)
        # With a fixed operator, FSI is the box cycle.
        build = Recurrence.of if self.method == "fsi" and not linear else Fed.of
        # Time 0 still takes a step, of length 0, so that its derivative in time is A u.
        cycle = Cycle(build, max(steps, 1), (1 / self.cycles, self.kernel))
        return Plan((cycle,), self.cycles, self.derivative)


@pytree
class Schedule:
    """A plan in numbers: a table with a row for each kind of cycle."""

    table: Scheme
    idle: Numbers | None  # For each row, the steps in front that only fill it up.
    cycles: int = static()
    derivative: Derivative = static()

    @classmethod
    def of(cls, plan: Plan, dtype: DTypeLike) -> "Schedule":
        return jax.tree.map(lambda array: array[0], cls.of_each([plan], dtype))

    @classmethod
    def of_each(cls, plans: Sequence[Plan], dtype: DTypeLike) -> "Schedule":
        """The schedules of plans that differ only in their cycles' lengths, stacked."""
        lengths = np.array([[kind.steps for kind in plan.kinds] for plan in plans], np.int32)
        rows = [kind.build(kind.steps, *kind.arguments) for p in plans for kind in p.kinds]
        table = jax.tree.map(
            lambda array: array.reshape(*lengths.shape, *array.shape[1:]).astype(dtype),
            Scheme.stacked(rows, lengths.max()),
        )
        idle = lengths.max() - lengths
        return cls(table, idle if idle.any() else None, plans[0].count, plans[0].derivative)

    def cycle(self, number: Index) -> tuple[Scheme, Index]:
        """One cycle's scheme, and its idle steps."""
        row = number if len(self.table.gain) > 1 else 0
        scheme, idle = jax.tree.map(lambda a: jnp.asarray(a)[row], (self.table, self.idle))
        return scheme, 0 if idle is None else idle
