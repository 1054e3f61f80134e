"""The Gaussian blur with which models look past noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._base import checks, guards
from fedjax._base.sharding import on_one_device
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil

# In pixels. A kernel's length is static, so a traced width needs a bound.
MAX_TRACED_SIGMA = 8.0
_TRUNCATE = 4.0
_MAX_UNROLLED_RADIUS = 24


def gaussian(grid: Grid, image: Array, sigma: Any) -> Array:
    """Blur by a sampled Gaussian, cut at 4σ and mirrored wherever a link is closed."""
    for axis, (h, size) in enumerate(zip(grid.spacing, grid.layout.spatial, strict=True)):
        if isinstance(sigma, int | float):
            width = min(sigma / h, 2.0 * size)  # Anything wider gives the mean as well.
            radius = int(_TRUNCATE * width + 0.5)
            if radius == 0 or size == 1:
                continue
            taps = _taps(np, width, radius).astype(image.dtype)
        else:
            traced = jnp.asarray(sigma, image.dtype) / h
            radius = int(_TRUNCATE * MAX_TRACED_SIGMA)
            taps = guards.guard(
                _taps(jnp, jnp.maximum(traced, 0.1), radius),
                checks.in_range(traced, MAX_TRACED_SIGMA),
                f"A smoothing width given as an array must lie in [0, {MAX_TRACED_SIGMA:g}] "
                "pixels. Give a wider one as a Python number.",
            )
        direct = grid.valid is None and radius <= _MAX_UNROLLED_RADIUS and on_one_device(image)
        image = (_convolve if direct else _chebyshev)(grid, image, axis, taps)
    return image


def _taps(xp: Any, width: Any, radius: int) -> Any:
    """The weights at distances 0 … radius."""
    distance = xp.arange(radius + 1, dtype=xp.result_type(width))
    taps = xp.exp(-0.5 * (distance / width) ** 2) * (distance <= _TRUNCATE * width + 0.5)
    return taps / (2 * taps.sum() - taps[0])


def _convolve(grid: Grid, image: Array, axis: int, taps: Any) -> Array:
    radius, size = len(taps) - 1, grid.layout.spatial[axis]
    axis += image.ndim - grid.ndim
    widths = [(radius, radius) if a == axis else (0, 0) for a in range(image.ndim)]

    # The barriers keep XLA from recomputing the padding, or the blur, for each of its readers.
    padded = jnp.pad(image, widths, "wrap" if grid.periodic else "symmetric")
    padded = lax.optimization_barrier(padded)

    def at(distance: int) -> Array:
        return lax.slice_in_dim(padded, radius + distance, radius + distance + size, axis=axis)

    terms = (taps[k] * (at(k) + at(-k)) for k in range(1, radius + 1))
    return lax.optimization_barrier(sum(terms, taps[0] * at(0)))


def _chebyshev(grid: Grid, image: Array, axis: int, taps: Any) -> Array:
    """The same blur from nearest neighbours only, which respects masks and shards.

    With L the second difference, the Chebyshev polynomial Tₖ(I + L/2) averages the two
    pixels at distance k. Clenshaw's recurrence sums the series.
    """
    second = Stencil.on(grid, {grid.axes[axis]: jnp.ones((), image.dtype)})

    @jax.checkpoint
    def step(pair: Any, tap: Array) -> tuple[Any, None]:
        current, previous = pair
        return (2 * tap * image + 2 * current - previous + second(current), current), None

    zero = jnp.zeros_like(image)
    (current, previous), _ = lax.scan(step, (zero, zero), taps[1:], reverse=True)
    return taps[0] * image + current - previous + second(current) / 2
