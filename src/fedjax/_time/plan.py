"""From the user's options and a bound on the time to the cycles that will run."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import EquationBounds
from fedjax._time import tolerance
from fedjax._time.kernels import LOOSE_BOUNDS, MAX_TOTAL_STEPS
from fedjax._time.methods import METHODS
from fedjax._time.options import Derivative, StepOptions
from fedjax._time.scheme import Scheme

# Cycles that differ are planned one by one, and this many take a few seconds.
_MAX_PLANNED_CYCLES = 500_000


@pytree
class Plan:
    """All cycles of one call. It is made in NumPy, from static numbers alone.

    Attributes:
        schemes: The cycles, stacked into one `Scheme` whose fields have a leading axis. That has a
            row for each cycle, or a single row if they are all the same.
        padding: For each row, the steps of zeros in front that make it as long as the longest.
            None if no row has any.
        cycles: How many cycles run.
        derivative: The user's option.
        for_derivatives: The plan that is differentiated in place of this one, unless only the
            state is perturbed. A polynomial of degree k can be k² times further off in its slope
            than in its value, so a plan with a good value may have poor derivatives. None if they
            are fine.
    """

    schemes: Scheme
    padding: AnyArray | None
    cycles: int = static()
    derivative: Derivative = static()
    for_derivatives: "Plan | None" = None

    def cycle(self, number: Index) -> tuple[Scheme, Index]:
        """The scheme of one cycle, and its padding."""
        row = number if len(self.schemes.gain) > 1 else 0
        scheme = jax.tree.map(lambda field: jnp.asarray(field)[row], self.schemes)
        return scheme, 0 if self.padding is None else jnp.asarray(self.padding)[row]


def plan_for(time: float, options: StepOptions, bounds: EquationBounds) -> Plan:
    """The shortest plan that is stable, and meets any tolerance, for every time up to `time`."""
    return jax.tree.map(lambda field: field[0], plans_for((time,), options, bounds))


def plans_for(times: tuple[float, ...], options: StepOptions, bounds: EquationBounds) -> Plan:
    """A plan for each of `times`, stacked along a new first axis, for `lax.scan` to run over."""
    plans = _cached_plans(times, options, bounds)
    if options.tolerance is not None and bounds.linear:
        tolerance.warn_of_operator_rounding(max(times), options.tolerance, bounds)
    return plans


@functools.lru_cache(maxsize=32)
def _cached_plans(times: tuple[float, ...], options: StepOptions, bounds: EquationBounds) -> Plan:
    def plan_of(cycles: Callable[[float], Sequence[Scheme]], count: int | None = None) -> Plan:
        by_time = {time: cycles(time) for time in set(times)}
        schemes = [by_time[time] for time in times]
        return Plan(
            *stack_schemes(schemes, bounds.dtype), count or len(schemes[0]), options.derivative
        )

    require_representable(max(times), bounds)
    if options.tolerance is not None:
        tolerance.require_reachable(options.tolerance, bounds.dtype)
    if options.tolerance is not None and bounds.linear:
        goal = options.tolerance
        plan = plan_of(lambda time: tolerance.sweeps_for(time, goal, bounds, max(times)))
    else:
        planner = METHODS[options.method]
        if len(times) > 1:
            _require_room(len(times), planner(max(times), options.cycles, options.kernel, bounds))
        plan = plan_of(lambda t: planner(t, options.cycles, options.kernel, bounds), options.cycles)
        if not (bounds.linear and plan.schemes.distorts_derivatives):
            return plan
        goal = 0.01 / options.cycles**4  # Far below the error of the plan itself.
    exact = plan_of(lambda time: [tolerance.sweep_for_derivatives(time, goal, bounds)])
    return replaced(plan, for_derivatives=exact)


def require_representable(time: float, bounds: EquationBounds) -> None:
    """Refuse a time or a spectral radius that overflows, even if their product would not."""
    largest = float(np.finfo(bounds.dtype).max)
    if time > largest or bounds.tau_max < 2 / largest:
        raise ValueError(
            f"time={time:g} and the fastest rate, 2 / tau_max for tau_max={bounds.tau_max:g}, must "
            f"both be within {bounds.dtype}'s limit of {largest:.2g}. That rate follows spacing, "
            f"mass, diffusivity, fidelity and weights. Use another unit of time. {LOOSE_BOUNDS}"
        )


def _require_room(levels: int, longest: Sequence[Scheme]) -> None:
    """Refuse a series whose table of coefficients, padded to the `longest` plan, is too large."""
    cycles = levels * len(longest)
    steps = cycles * max(scheme.steps for scheme in longest)
    if cycles > _MAX_PLANNED_CYCLES or steps > MAX_TOTAL_STEPS:
        raise ValueError(
            f"{levels:,} times need a plan of {cycles:,} cycles and {steps:,} steps, and the "
            f"limits are {_MAX_PLANNED_CYCLES:,} and {MAX_TOTAL_STEPS:,}. cycles counts for "
            "each level, so lower it, or split times over several calls."
        )


def stack_schemes(
    schemes: Sequence[Sequence[Scheme]], dtype: np.dtype
) -> tuple[Scheme, np.ndarray | None]:
    """`schemes[plan][cycle]` as one scheme with those two leading axes, and the padding of each."""
    lengths = np.array([[scheme.steps for scheme in plan] for plan in schemes], np.int32)
    longest = int(lengths.max())

    def stack_field(*values: np.ndarray) -> np.ndarray:
        if np.ndim(values[0]) == 0:
            return np.array(values, dtype).reshape(lengths.shape)
        table = np.zeros((len(values), longest), dtype)
        for row, column in zip(table, values, strict=True):
            row[longest - len(column) :] = column
        return table.reshape(*lengths.shape, longest)

    stacked = jax.tree.map(stack_field, *(scheme for plan in schemes for scheme in plan))
    padding = longest - lengths
    return stacked, padding if padding.any() else None
