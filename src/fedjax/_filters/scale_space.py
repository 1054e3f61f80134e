"""One image at a series of diffusion times."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._base import checks, guards
from fedjax._filters.diffuse import diffuse
from fedjax._filters.problem import NOT_GIVEN, layout_of


def scale_space(
    u: ArrayLike,
    times: ArrayLike,
    *,
    channel_axis: int | None = NOT_GIVEN,
    max_time: float | None = None,
    **options: Any,
) -> Array:
    """`u` at each of `times`, stacked on a new first axis. Each level continues from the last.

    Args:
        u: One signal, image or volume.
        times: Diffusion times that never decrease. For Gaussian widths, pass sigmas² / 2.
        channel_axis: As for `diffuse`.
        max_time: A static bound on the times, needed when they are traced.
        **options: Any other keyword of `diffuse`. `cycles` counts for each level.

    Examples:
        >>> fedjax.scale_space(np.eye(8), [0, 1, 2, 4]).shape
        (4, 8, 8)
    """
    u = checks.float_array("u", u)
    channel_axis = layout_of(u, channel_axis).channel_axis
    times = checks.readable(checks.real_array("times", times))
    if times.ndim != 1:
        raise ValueError(f"times must be a sequence, got shape {times.shape}. Pass [t1, t2, …].")
    checks.require_range("times", times)
    limit = np.inf if max_time is None else checks.number("max_time", max_time)
    checks.require_range("time", times, limit)
    intervals: Any
    if checks.is_readable(times):
        times, max_time = np.asarray(times, np.float64), None
        intervals = np.diff(times, prepend=0)
        if intervals.min() < 0:
            raise ValueError(f"times must never decrease, got {times.tolist()}. Sort them.")
    else:
        times = checks.float_array("times", times)
        times = guards.guard(times, checks.in_range(times, limit), "times must not pass max_time.")
        intervals = jnp.diff(times, prepend=0)
    if options.get("fidelity") is not None and options.get("target") is None:
        options["target"] = u
    level, levels = u.astype(checks.working_dtype(u.dtype)), []
    for interval in intervals:
        level = diffuse(level, interval, channel_axis=channel_axis, max_time=max_time, **options)
        levels.append(level)
    return jnp.stack(levels).astype(u.dtype)
