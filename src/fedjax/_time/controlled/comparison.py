"""How far apart two runs are, in the measure of `tolerance`.

That is the root mean square of their difference, over the standard deviation of the values, those
at t = 0 included. So an offset, as in kelvin, changes nothing. It is taken for each array of the
readings and for the last state, and the largest counts. What rounding explains is no error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.arrays import joint_sums, largest_size, noise_like
from fedjax._time.controlled.control import FAINTEST
from fedjax._time.controlled.task import Packed, Result, Task


class Difference(NamedTuple):
    """The difference of two runs, relative to two measures of how much the values vary.

    Attributes:
        relative: In the measure of `tolerance`.
        without_start: Without the values at t = 0. It is larger if u has flattened since then.
    """

    relative: Array
    without_start: Array


def difference(
    packed: Packed, task: Task, first: Array, coarse: Result, fine: Result, largest: Array
) -> Difference:
    """Compare `coarse` with `fine`, whose last states are packed.

    Args:
        first: The packed state at t = 0.
        largest: The largest size that the state has had.
    """
    eps, end = float(jnp.finfo(fine.end.dtype).eps), packed.leave(fine.end)
    # What the state's own rounding makes of a reading: a sum that should be 0 holds nothing else.
    # Nor does a state that has died away keep more than the rounding of its former size.
    has_died_away = largest_size(fine.end) < FAINTEST * largest
    size = jnp.where(has_died_away, largest, fine.end)
    shaken = fine.end + 16 * eps * size * noise_like(fine.end)
    t = task.intervals.at(-1).reading_time
    noises = [a - b for a, b in zip(packed.read(shaken, t), packed.read(fine.end, t), strict=True)]

    starts = packed.read(first, 0 * t) if task.has_first_reading else [x[0] for x in fine.readings]
    arrays = zip(coarse.readings, fine.readings, starts, noises, task.resolutions, strict=True)
    found = [
        _between(coarser, finer, start, noise, resolution)
        for coarser, finer, start, noise, resolution in arrays
        if resolution is not None and finer.size != 0
    ]
    if not task.reads_whole_state:
        coarser, start, noise = (
            packed.leave(coarse.end),
            packed.leave(first),
            packed.leave(shaken) - end,
        )
        last = _between(coarser, end, start, noise, eps).relative
        last = jnp.where(has_died_away, 0, last)
        found.append(Difference(last, last))
    return Difference(*(jnp.stack(column).max() for column in zip(*found, strict=True)))


def _between(
    coarse: Array, fine: Array, first: Array, noise: Array, resolution: float
) -> Difference:
    def finite(x: Array) -> Array:
        return jnp.where(jnp.isfinite(x), x, 0)  # Invalid pixels may hold NaN.

    unit = jnp.maximum(largest_size(finite(fine)), jnp.finfo(fine.dtype).tiny)  # Against overflow.
    count, total = joint_sums([jnp.isfinite(fine).astype(fine.dtype), finite(fine / unit)])
    level = total / count

    def means(*arrays: Array) -> list[Array]:
        """Over the valid entries, of which `first` has the same share as `fine`."""
        share = jnp.asarray(arrays[0].size, fine.dtype) / jnp.asarray(fine.size, fine.dtype)
        return [x / (count * share) for x in joint_sums([*map(finite, arrays)])]

    variance, gap = means((fine / unit - level) ** 2, ((fine - coarse) / unit) ** 2)
    shift, square, rounding = means(
        first / unit - level, (first / unit - level) ** 2, (noise / unit) ** 2
    )
    # The variance of both together, from their means and mean squares about `level`.
    share = first.size / jnp.asarray(fine.size + first.size, fine.dtype)
    whole_variance = jnp.maximum((1 - share) * variance + share * square - (share * shift) ** 2, 0)
    size = jnp.sqrt(level**2 + variance)
    error = jnp.sqrt(gap) - resolution * size - jnp.sqrt(rounding)

    def over(variance: Array) -> Array:
        deviation = jnp.sqrt(variance)
        is_constant = deviation <= 64 * jnp.finfo(fine.dtype).eps * size  # As a conserved sum is.
        return jnp.where(error > 0, error / jnp.where(is_constant, size, deviation), 0)

    return Difference(over(whole_variance), over(variance))
