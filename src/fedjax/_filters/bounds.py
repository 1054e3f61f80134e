"""Values that may be traced, with the static bounds from which the number of steps follows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from fedjax._base import checks, guards


class Bounded(NamedTuple):
    """A time or a fidelity, and a number that it must not exceed."""

    value: Any
    bound: float

    @classmethod
    def of(cls, name: str, value: Any, bound: float | None, where: Any = None) -> "Bounded":
        """Check `value` against `bound`, the argument max_`name`, or find one."""
        limit = np.inf if bound is None else checks.number(f"max_{name}", bound)
        checks.require_range(name, value, limit, where=where)
        if bound is not None:
            return cls(value, limit)
        if not checks.is_readable(value):
            raise ValueError(
                f"{name} is traced, but the number of steps must be known when compiling. "
                f"Pass max_{name}, a Python number that {name} never exceeds."
            )
        finite = np.nan_to_num(np.asarray(value, np.float64), posinf=0)
        counted = True if where is None or not checks.is_readable(where) else where
        return cls(value, float(np.where(counted, finite, 0).max()))

    def guard(self, name: str, result: Array, sample_ndim: int | None = None) -> Array:
        """`result`, or NaN if the value is out of range."""
        ok = checks.in_range(self.value, self.bound)
        return guards.guard(result, ok, f"{name} must lie in [0, max_{name}].", sample_ndim)


def time_of(time: Any, sigma: Any, max_time: float | None, channels: int) -> Bounded:
    """The diffusion time, from whichever of `time` and `sigma` is given."""
    if (time is None) == (sigma is None):
        raise ValueError(
            f"Pass exactly one of time and sigma, got time={time} and sigma={sigma}. "
            "They are related by time = sigma² / 2."
        )
    name = "time" if sigma is None else "sigma"
    value = checks.readable(checks.real_array(name, time if sigma is None else sigma))
    checks.require_per_channel(name, value, channels)
    if isinstance(value, np.ndarray):
        value = value.astype(np.float64)
    else:
        value = checks.float_array(name, value)
        value = value.astype(checks.working_dtype(value.dtype))
    if sigma is not None:
        checks.require_range("sigma", value)
        with np.errstate(over="ignore"):
            value = value * abs(value) / 2  # The sign survives, so that a guard can see it.
    return Bounded.of("time", value, max_time)
