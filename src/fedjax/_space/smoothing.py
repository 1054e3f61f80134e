"""The Gaussian blur with which models look past noise."""

import functools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.packing import GridPacking
from fedjax._backend.sharding import on_one_device
from fedjax._core import checks
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import is_number
from fedjax._core.types import Numbers
from fedjax._equation import guards
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil

# In pixels. A kernel's length is static, so a traced width needs a bound.
MAX_TRACED_SIGMA = 8.0
_TRUNCATE = 4.0
_MAX_UNROLLED_RADIUS = 24
# Along an axis of up to so many radii, one matrix product is the faster filter.
_MATRIX_RADII = 8
# A traced width takes the first of these radii that holds its kernel.
_TRACED_RADII = 6, 12, int(_TRUNCATE * MAX_TRACED_SIGMA)


def gaussian(grid: Grid, image: Array, sigma: Numbers) -> Array:
    """Blur by a sampled Gaussian, cut at 4σ and mirrored wherever a link is closed."""
    if not is_number(sigma):
        return _traced_gaussian(grid, image, jnp.asarray(sigma, image.dtype))
    taps = {}
    for axis, (h, size) in enumerate(zip(grid.spacing, grid.layout.padded, strict=True)):
        width = min(sigma / h, 2.0 * size)  # Anything wider gives the mean as well.
        if size > 1 and (radius := int(_TRUNCATE * width + 0.5)):
            taps[axis] = _taps(np, width, radius).astype(image.dtype)
    return _blur(grid, image, taps) if taps else image


def _traced_gaussian(grid: Grid, image: Array, sigma: Array) -> Array:
    widest = sigma / min(grid.spacing)
    message = (
        f"A smoothing width given as an array must lie in [0, {MAX_TRACED_SIGMA:g}] pixels. "
        "Give a wider one as a Python number."
    )
    sigma = guards.guard(sigma, checks.in_range(widest, MAX_TRACED_SIGMA), message)
    taps = [_taps(jnp, jnp.maximum(sigma / h, 0.1), _TRACED_RADII[-1]) for h in grid.spacing]

    def blur(radius: int, image: Array, taps: list[Array]) -> Array:
        return _blur(grid, image, {axis: t[: radius + 1] for axis, t in enumerate(taps)})

    if not _is_direct(grid, image, _TRACED_RADII[0]):
        return blur(_TRACED_RADII[-1], image, taps)
    too_short = _TRUNCATE * widest + 0.5 >= jnp.array(_TRACED_RADII[:-1], image.dtype) + 1
    branches = [jax.checkpoint(functools.partial(blur, radius)) for radius in _TRACED_RADII]
    return lax.switch(too_short.sum(), branches, image, taps)


def _taps(xp: ModuleType, width: Numbers, radius: int) -> Numbers:
    """The weights at distances 0 … radius."""
    distance = xp.arange(radius + 1, dtype=xp.result_type(width))
    taps = xp.where(distance <= _TRUNCATE * width + 0.5, xp.exp(-0.5 * (distance / width) ** 2), 0)
    return taps / (2 * taps.sum() - taps[0])


def _is_direct(grid: Grid, image: Array, radius: int) -> bool:
    return grid.valid is None and radius <= _MAX_UNROLLED_RADIUS and on_one_device(image)


def _blur(grid: Grid, image: Array, taps: dict[int, Numbers]) -> Array:
    """Filter each axis by its symmetric `taps`."""
    if not _is_direct(grid, image, max(map(len, taps.values())) - 1):
        for axis, weights in taps.items():
            image = _chebyshev(grid, image, axis, weights)
        return image
    image = grid.packing.unpack(image)
    for axis, weights in taps.items():
        image = _convolve(grid.packing, axis, image, weights)
    return grid.packing.pack(image)


def _convolve(packing: GridPacking, axis: int, image: Array, taps: Numbers) -> Array:
    radius, size, place = len(taps) - 1, packing.shape[axis], image.ndim + packing.axes[axis]
    if isinstance(size, int) and size <= _MATRIX_RADII * radius:
        return _multiplied(_filter_matrix(size, packing.periodic[axis], taps), image, place)
    widths = [(radius, radius) if a == place else (0, 0) for a in range(image.ndim)]

    def pairs(image: Array) -> list[Array]:
        """The image, then the sum of the two pixels at each distance."""
        padded = jnp.pad(image, widths, "wrap" if packing.periodic[axis] else "symmetric")
        padded = packing.backend.materialize(padded)
        at = [lax.slice_in_dim(padded, k, k + size, axis=place) for k in range(2 * radius + 1)]
        return [at[radius], *(at[radius + k] + at[radius - k] for k in range(1, radius + 1))]

    def convolve(image: Array, taps: Array) -> Array:
        return packing.backend.materialize(
            sum_of([taps[k] * pair for k, pair in enumerate(pairs(image))])
        )

    def backward(arguments: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
        image, taps = arguments  # The filter is its own transpose.
        return convolve(cotangent, taps), jnp.stack([(cotangent * x).sum() for x in pairs(image)])

    return packing.backend.custom_vjp(convolve, backward)(image, taps)


def _multiplied(matrix: Array, image: Array, axis: int) -> Array:
    """A symmetric `matrix` applied along `axis`, in a form that needs no transposition."""
    if axis == image.ndim - 1:
        return jnp.dot(image, matrix, precision="highest")
    lines = image.reshape(math.prod(image.shape[:axis]), len(matrix), -1)
    matrices = jnp.broadcast_to(matrix, (len(lines), *matrix.shape))
    return jnp.matmul(matrices, lines, precision="highest").reshape(image.shape)


def _filter_matrix(size: int, wraps: bool, taps: Numbers) -> Array:
    distances = np.arange(1 - len(taps), len(taps))
    padded = np.pad(np.arange(size), len(taps) - 1, "wrap" if wraps else "symmetric")
    sources = np.lib.stride_tricks.sliding_window_view(padded, len(distances))
    weights = jnp.broadcast_to(taps[abs(distances)], sources.shape)
    return jnp.zeros((size, size), taps.dtype).at[sources, np.arange(size)[:, None]].add(weights)


def _chebyshev(grid: Grid, image: Array, axis: int, taps: Numbers) -> Array:
    """The same filter from nearest neighbours only, which respects masks and shards.

    With L the second difference, the Chebyshev polynomial Tₖ(I + L/2) averages the two
    pixels at distance k. Clenshaw's recurrence sums the series.
    """
    second = Stencil.on(grid, {grid.axes[axis]: jnp.ones((), image.dtype)}).materialize()
    image = grid.materialize(image)

    @jax.checkpoint
    def step(pair: tuple[Array, Array], tap: Array) -> tuple[tuple[Array, Array], None]:
        current, previous = pair
        return (2 * tap * image + 2 * current - previous + second(current), current), None

    zero = jnp.zeros_like(image)
    # With two steps per turn the pair trades places without a copy.
    (current, previous), _ = lax.scan(step, (zero, zero), taps[1:], reverse=True, unroll=2)
    return grid.materialize(taps[0] * image + current - previous + second(current) / 2)
