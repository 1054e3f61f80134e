"""Cuts a simulation's time into the intervals between its readings and its jumps."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._core.arrays import power_of_two
from fedjax._core.types import AnyArray
from fedjax._time.controlled.task import Interval


class Timeline(NamedTuple):
    """All intervals, in a `unit` of time near their sum.

    In the user's own unit, a rate of change may lie beyond float32 although no value does. The unit
    is a power of two, so it rounds nothing.

    Attributes:
        is_valid: Whether traced times are in order. If not, all intervals have length 0.
    """

    intervals: Interval
    unit: AnyArray
    is_valid: AnyArray

    @classmethod
    def checked(cls, times: AnyArray, jumps: ArrayLike | None, dtype: np.dtype) -> "Timeline":
        """The timeline for checked `times`. Concrete ones are subtracted in float64."""
        jumps = np.zeros(0) if jumps is None else _checked_jumps(jumps)
        xp: ModuleType = np if checks.is_concrete((times, jumps)) else jnp
        times, jumps = xp.asarray(times, float), xp.asarray(jumps, float)
        is_valid = xp.all(xp.diff(times, prepend=0) >= 0) & (times[-1] < np.inf)
        is_valid &= ~xp.isnan(jumps).any()
        times = xp.where(is_valid, times, 0)
        ends, is_reading = times, np.ones(len(times), bool)
        if len(jumps):
            # At the same time, a jump comes first. So the last interval ends at a reading.
            within = xp.where(jumps > 0, xp.where(jumps < times[-1], jumps, times[-1]), 0)
            ends = xp.concatenate([within, times])
            order = xp.argsort(ends, stable=True)
            ends, is_reading = ends[order], order >= len(jumps)

        if xp is jnp:
            unit = power_of_two(lax.stop_gradient(times[-1]))
        else:
            unit = 2.0 ** np.floor(np.log2(times[-1] or 1))
            _require_representable(times[-1], dtype)
        ends = xp.concatenate([xp.zeros(1, ends.dtype), ends / unit])
        slot = xp.cumsum(is_reading, dtype=np.int32) - is_reading.astype(np.int32)
        intervals = Interval(ends[:-1].astype(dtype), xp.diff(ends).astype(dtype), slot, is_reading)
        return cls(intervals, xp.asarray(unit, dtype), is_valid)


def _checked_jumps(jumps: ArrayLike) -> AnyArray:
    array = checks.numpy_if_local(checks.real_array("jumps", jumps, empty=True)).reshape(-1)
    if checks.is_concrete(array) and np.isnan(array).any():
        raise ValueError("jumps holds NaN. Give the times at which a forcing jumps, in any order.")
    return array


def _require_representable(end: float, dtype: np.dtype) -> None:
    limits = np.finfo(dtype)
    if end and not 4 * float(limits.tiny) < end < float(limits.max) / 4:
        raise ValueError(
            f"times reach {end:g}, which {dtype} cannot hold. Use another unit of time."
        )
