"""The `times` of `scale_space` and `trajectory`, checked."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._equation import guards
from fedjax._problem.bounds import Bounded


class Series(NamedTuple):
    """The intervals between the times, and a static bound on each of them."""

    intervals: Bounded
    interval_bounds: tuple[float, ...]

    @classmethod
    def checked(cls, times: ArrayLike, max_time: float | None) -> "Series":
        times = checks.numpy_if_local(checks.real_array("times", times))
        if times.ndim != 1:
            raise ValueError(
                f"times must be a sequence, got shape {times.shape}. Pass [t1, t2, …]."
            )
        checks.require_range("times", times)
        bounded = Bounded.checked("time", times, max_time)
        times, bound = bounded.value, bounded.bound
        if checks.is_concrete(times):
            intervals = np.diff(np.asarray(times, np.float64), prepend=0)
            if intervals.min() < 0:
                raise ValueError(f"times must never decrease, got {times.tolist()}. Sort them.")
            return cls(Bounded(intervals, bound), tuple(intervals.tolist()))
        traced = jnp.asarray(checks.float_array("times", times))
        traced = guards.guard(
            traced, checks.in_range(traced, bound), "times must not pass max_time."
        )
        differences = jnp.diff(traced, prepend=jnp.zeros_like(traced, shape=1))
        return cls(Bounded(differences, bound), (bound,) * len(times))  # Any might be the longest.
