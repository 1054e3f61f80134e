"""From a user's choices and a time to the cycles that will run."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, static
from fedjax._core.types import Function, Index, Numbers
from fedjax._time.chebyshev import Chebyshev, series_length, sweep_shares
from fedjax._time.fed import Fed
from fedjax._time.recurrence import Recurrence
from fedjax._time.rkl2 import Rkl2, rkl2_length
from fedjax._time.scheme import Scheme
from fedjax._time.step_sizes import LOOSE_BOUNDS, MAX_CYCLE_STEPS, Kernel, cycle_length

Method = Literal["fed", "fsi", "rkl2"]
Derivative = Literal["reversed", "plain"]

MAX_GRADED_CYCLES = 4096
_MAX_SERIES_STEPS = 20_000
# Half of a tolerance goes to the series, and half to rounding. That half must not be less.
_LEAST_TOLERANCE = {"float32": 1e-5, "float64": 1e-12}
_LEAK = (
    "tolerance={:g} is not guaranteed: over so long a time, this operator's own rounding in {} "
    "can add up to {:.0e}. Pass a concrete sparse matrix, a GraphLaplacian, or float64 data."
)


class Cycle(NamedTuple):
    """The scheme `build(steps, *arguments)`, in a form that `jit` can take as static."""

    build: Function
    steps: int
    arguments: tuple[float | str, ...]


class Plan(NamedTuple):
    """`count` cycles: one of each kind, or all of the one kind.

    A further kind does the work of them all, with more rounding. Gradients take it, to save memory.
    """

    kinds: tuple[Cycle, ...]
    count: int  # type: ignore[assignment]
    derivative: Derivative = "reversed"


class EquationBounds(NamedTuple):
    """What a plan must know of an equation."""

    tau_max: float
    linear: bool
    dtype: np.dtype
    forced: bool = False  # Whether it has a source.
    growth: float = 1.0  # How much larger the error that counts can be than that of one series.
    longest: float = 0.0  # The longest time of the plans that must share a loop.
    leaks: bool = False  # Whether A u may round to more than zero where it should vanish.


@dataclasses.dataclass(frozen=True)
class StepOptions:
    """The arguments that choose the steps, checked."""

    cycles: int = 5
    kernel: Kernel = "box"
    method: Method = "fed"
    derivative: Derivative = "reversed"
    tolerance: float | None = None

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
        if self.tolerance is not None:
            self.__dict__["tolerance"] = checks.number("tolerance", self.tolerance, positive=True)

    def plan(self, time: float, traits: EquationBounds) -> Plan:
        """The shortest stable plan for any time up to `time`."""
        if self.tolerance is not None:
            _require_reachable(self.tolerance, traits.dtype)
            if traits.linear:
                kinds = _series(time, self.tolerance, traits)
                return Plan(kinds, max(len(kinds) - 1, 1), self.derivative)
        if self.method == "rkl2":
            return Plan(_graded(time, self.cycles, traits.tau_max), self.cycles, self.derivative)
        steps = cycle_length(time, cycles=self.cycles, tau_max=traits.tau_max, kernel=self.kernel)
        # With a fixed operator, FSI is the box cycle.
        build = Recurrence.of if self.method == "fsi" and not traits.linear else Fed.of
        # Time 0 still takes a step, of length 0, so that its derivative in time is A u.
        cycle = Cycle(build, max(steps, 1), (1 / self.cycles, self.kernel))
        return Plan((cycle,), self.cycles, self.derivative)


def _require_reachable(tolerance: float, dtype: np.dtype, steps: int = 0) -> None:
    # A running sum gains up to ε / 128 in each step.
    least = max(_LEAST_TOLERANCE[dtype.name], steps * float(np.finfo(dtype).eps) / 64)
    if tolerance * checks.SLACK < least:
        remedy = " Or pass float64 data, with jax_enable_x64 set." * (dtype != np.float64)
        raise ValueError(
            f"tolerance={tolerance:g} cannot be met, as rounding in {dtype.name} allows "
            f"{least:.2g} here. Raise it.{remedy}"
        )


def _series(time: float, tolerance: float, traits: EquationBounds) -> tuple[Cycle, ...]:
    radius = 2 * time / traits.tau_max
    if radius < _MAX_SERIES_STEPS**2:
        # Rounded up a little, so that times of a like size share a program.
        radius = 2 ** (math.ceil(8 * math.log2(radius)) / 8) if radius else 0.0
        rounding = float(np.finfo(traits.dtype).eps) / tolerance
        longest = max(radius, 2 * traits.longest / traits.tau_max)
        shares = sweep_shares(longest, rounding)
        error = tolerance / (2 * traits.growth * len(shares) * (1 + 2 * traits.forced))
        shares += [1.0] * (len(shares) > 1)
        lengths = [series_length(share * radius, error, traits.forced) for share in shares]
        if lengths[-1] <= _MAX_SERIES_STEPS:
            _require_reachable(tolerance, traits.dtype, lengths[-1])
            if traits.leaks and rounding * radius > 8:
                checks.warn(
                    _LEAK.format(tolerance, traits.dtype, tolerance * rounding * radius / 8)
                )
            pairs = zip(lengths, shares, strict=True)
            return tuple(Cycle(Chebyshev.series, n, (radius, share)) for n, share in pairs)
    raise ValueError(
        f"time={time:g} to tolerance={tolerance:g} needs more steps than the limit of "
        f"{_MAX_SERIES_STEPS:,}. Use a shorter time or a coarser grid. {LOOSE_BOUNDS}"
    )


def _graded(time: float, cycles: int, tau_max: float) -> tuple[Cycle, ...]:
    """Cycle m of M ends at (m/M)² of the time, since noise makes the start stiff."""
    if cycles > MAX_GRADED_CYCLES:
        raise ValueError(
            f"cycles={cycles:,} exceeds the limit of {MAX_GRADED_CYCLES:,} for 'rkl2'."
        )
    shares = [(2 * m + 1) / cycles**2 for m in range(cycles)]
    lengths = [rkl2_length(share * time / tau_max) for share in shares]
    if lengths[-1] > MAX_CYCLE_STEPS:
        raise ValueError(
            f"time={time:g} in {cycles:,} cycles needs {lengths[-1]:.4g} steps in the last, and "
            f"the limit is {MAX_CYCLE_STEPS:,}. Use more cycles or a shorter time. {LOOSE_BOUNDS}"
        )
    return tuple(Cycle(Rkl2.of, n, (share,)) for n, share in zip(lengths, shares, strict=True))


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
            Scheme.stacked(rows, int(lengths.max())),
        )
        idle = lengths.max() - lengths
        return cls(table, idle if idle.any() else None, plans[0].count, plans[0].derivative)

    @property
    def has_shortcut(self) -> bool:
        """Whether a last row does the work of all cycles."""
        return len(self.table.gain) > self.cycles

    def cycle(self, number: Index) -> tuple[Scheme, Index]:
        """One cycle's scheme, and its idle steps."""
        row = number if len(self.table.gain) > 1 else 0
        scheme, idle = jax.tree.map(lambda a: jnp.asarray(a)[row], (self.table, self.idle))
        return scheme, 0 if idle is None else idle
