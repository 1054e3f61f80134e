"""From the user's options and a bound on the time to the cycles that will run."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import EquationBounds
from fedjax._time import tolerance
from fedjax._time.methods import METHODS
from fedjax._time.options import Derivative, StepOptions
from fedjax._time.scheme import Scheme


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
        for_gradient: A plan of one cycle that does the work of all, with more rounding. A backward
            pass takes it if there is one, and then needs no checkpoints.
    """

    schemes: Scheme
    padding: AnyArray | None
    cycles: int = static()
    derivative: Derivative = static()
    for_gradient: "Plan | None" = None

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
    if options.tolerance is not None:
        tolerance.require_reachable(options.tolerance, bounds.dtype)
    if options.tolerance is None or not bounds.linear:
        planner = METHODS[options.method]
        schemes = [planner(time, options.cycles, options.kernel, bounds) for time in times]
        return Plan(*_stack(schemes, bounds.dtype), options.cycles, options.derivative)

    planned = [tolerance.sweeps_for(time, options.tolerance, bounds, max(times)) for time in times]
    sweeps = [in_turn for in_turn, _ in planned]
    singles = [[single] for _, single in planned if single is not None]
    for_gradient = Plan(*_stack(singles, bounds.dtype), 1, options.derivative) if singles else None
    return Plan(*_stack(sweeps, bounds.dtype), len(sweeps[0]), options.derivative, for_gradient)


def _stack(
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
