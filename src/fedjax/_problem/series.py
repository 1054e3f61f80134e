"""The `times` of `scale_space`, `trajectory` and `simulate`, checked."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._problem.bounds import Bounded


class Series(NamedTuple):
    """The intervals between the times, and a static bound on each of them."""

    intervals: Bounded
    interval_bounds: tuple[float, ...]

    @classmethod
    def checked(cls, times: ArrayLike, max_time: float | None) -> "Series":
        bounded = _bounded_times(times, max_time)
        if checks.is_concrete(bounded.value):
            intervals = np.diff(bounded.value, prepend=0)
            return cls(Bounded(intervals, bounded.bound), tuple(intervals.tolist()))
        traced, bound = bounded.value, bounded.bound
        differences = jnp.diff(traced, prepend=jnp.zeros_like(traced, shape=1))
        return cls(Bounded(differences, bound), (bound,) * len(traced))  # Any might be the longest.


def time_sequence(times: ArrayLike) -> AnyArray:
    """One or more times, which never decrease if they are concrete."""
    times = checks.numpy_if_local(checks.real_array("times", times))
    if times.ndim != 1:
        raise ValueError(f"times must be a sequence, got shape {times.shape}. Pass [t1, t2, …].")
    checks.require_range("times", times)
    if not checks.is_concrete(times):
        return times
    known = np.asarray(times, np.float64)
    if (falls := np.flatnonzero(np.diff(known) < 0)).size:
        pair = known[falls[0] : falls[0] + 2].tolist()
        raise ValueError(f"times must never decrease, but they hold {pair}. Sort them.")
    return times


def _bounded_times(times: ArrayLike, max_time: float | None) -> Bounded:
    """Times that never decrease: in float64 if they are concrete, and else guarded."""
    bounded = Bounded.checked("time", time_sequence(times), max_time)
    if checks.is_concrete(bounded.value):
        return Bounded(np.asarray(bounded.value, np.float64), bounded.bound)
    traced = jnp.asarray(checks.float_array("times", bounded.value))
    traced = traced.astype(checks.working_dtype(traced.dtype))
    ok = checks.in_range(traced, bounded.bound).all() & (jnp.diff(traced) >= 0).all()
    message = "times must never decrease, and must not pass max_time."
    return Bounded(guards.guard(traced, ok, message), bounded.bound)
