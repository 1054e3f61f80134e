"""A series of times, each level continuing from the last, in one loop however many they are."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import match_varying_axes
from fedjax._core import checks
from fedjax._core.types import Function, Numbers, Unchecked
from fedjax._equation import guards
from fedjax._problem.bounds import Bounded
from fedjax._time.plan import EquationBounds, Plan, Schedule, StepOptions


class Series(NamedTuple):
    """The intervals between the times, and a static bound on each."""

    intervals: Bounded
    bounds: list[float]

    @classmethod
    def of(cls, times: Unchecked, max_time: float | None) -> "Series":
        times = checks.numpy_if_local(checks.real_array("times", times))
        if times.ndim != 1:
            raise ValueError(
                f"times must be a sequence, got shape {times.shape}. Pass [t1, t2, …]."
            )
        checks.require_range("times", times)
        limit = Bounded.of("time", times, max_time).bound
        if checks.is_concrete(times):
            intervals: Numbers = np.diff(np.asarray(times, np.float64), prepend=0)
            if intervals.min() < 0:
                raise ValueError(f"times must never decrease, got {times.tolist()}. Sort them.")
            return cls(Bounded(intervals, limit), intervals.tolist())
        times = checks.float_array("times", times)
        times = guards.guard(times, checks.in_range(times, limit), "times must not pass max_time.")
        intervals = jnp.diff(times, prepend=jnp.zeros_like(times, shape=1))
        return cls(Bounded(intervals, limit), [limit] * len(times))

    def plans(self, stepping: StepOptions, traits: EquationBounds) -> tuple[Plan, ...]:
        growth = traits.growth * len(self.bounds)  # The errors add up.
        traits = traits._replace(growth=growth, longest=max(self.bounds))
        return tuple(stepping.plan(bound, traits) for bound in self.bounds)


def levels(
    advance: Function, equation: PyTree, u: Array, intervals: Bounded, plans: tuple[Plan, ...]
) -> Array:
    """The state after each interval, by `advance(equation, u, time, schedule)`."""

    def level(u: Array, step: PyTree) -> tuple[Array, Array]:
        u = advance(equation, u, *step)
        return u, u

    steps = intervals.guarded("time", u.dtype, 1), Schedule.of_each(plans, u.dtype)
    return lax.scan(level, match_varying_axes((u, equation, steps[0]))[0], steps)[1]
