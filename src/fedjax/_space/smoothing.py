"""The Gaussian blur with which models look past noise.

The blur is separable, and each axis is filtered by symmetric taps in one of three ways that give
the same values:

- `_convolve` adds shifted copies of the padded image. It is the usual one.
- `_apply_matrix` takes one matrix product, which is faster along a short axis.
- `_clenshaw` reads nearest neighbours only, and so serves masks, shards, open sizes and very
  wide kernels.
"""

import functools
import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, ArrayLike

from fedjax._backend.packing import GridPacking
from fedjax._backend.sharding import on_one_device
from fedjax._core import checks
from fedjax._core.arrays import sum_of
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil

# In pixels. A kernel's length is static, so a traced width needs a bound.
MAX_TRACED_SIGMA = 8.0
# The kernel ends at so many standard deviations.
_TRUNCATE = 4.0
# `_convolve` writes out one term for each tap, up to this radius.
_MAX_UNROLLED_RADIUS = 24
# Along an axis of up to so many radii, one matrix product is the faster filter.
_MATRIX_RADII = 8
# A traced width takes the first of these radii that holds its kernel.
_TRACED_RADII = 6, 12, int(_TRUNCATE * MAX_TRACED_SIGMA)


def gaussian(grid: Grid, image: Array, sigma: ArrayLike) -> Array:
    """Blur a packed image by a sampled Gaussian, cut at 4σ and mirrored wherever a link is closed.

    `sigma` is in the units of the grid's spacing. A Python number fixes the kernel while JAX
    traces. An array may be traced and learned, up to `MAX_TRACED_SIGMA` pixels.
    """
    if not isinstance(sigma, int | float):
        return _traced_gaussian(grid, image, jnp.asarray(sigma, image.dtype))
    taps: dict[int, AnyArray] = {}
    for axis, (h, size) in enumerate(zip(grid.spacing, grid.layout.internal_spatial, strict=True)):
        width = sigma / h  # In pixels.
        if not is_symbolic_dim(size):
            # One pixel needs no blur, and anything wider than this gives the mean as well.
            width = min(width, 2.0 * size) if size > 1 else 0.0
        if radius := int(_TRUNCATE * width + 0.5):
            taps[axis] = _taps(np, width, radius).astype(image.dtype)
    return _blur(grid, image, taps) if taps else image


def _traced_gaussian(grid: Grid, image: Array, sigma: Array) -> Array:
    widest = sigma / min(grid.spacing)
    message = (
        f"A smoothing width given as an array must lie in [0, {MAX_TRACED_SIGMA:g}] pixels. "
        "Give a wider one as a Python number."
    )
    sigma = guards.guard(sigma, checks.in_range(widest, MAX_TRACED_SIGMA), message)
    # At 0.1 pixels the kernel is already the identity, and the floor avoids a division by zero.
    taps = [_taps(jnp, jnp.maximum(sigma / h, 0.1), _TRACED_RADII[-1]) for h in grid.spacing]

    def blur(radius: int, image: Array, taps: list[AnyArray]) -> Array:
        return _blur(grid, image, {axis: t[: radius + 1] for axis, t in enumerate(taps)})

    if not _can_convolve(grid, image, _TRACED_RADII[0]):
        return blur(_TRACED_RADII[-1], image, taps)
    # Counting the radii that are too short gives the index of the first that is not. Checkpoints
    # keep a gradient from allocating residuals for the branches that are not taken.
    too_short = _TRUNCATE * widest + 0.5 >= jnp.array(_TRACED_RADII[:-1], image.dtype) + 1
    branches = [jax.checkpoint(functools.partial(blur, radius)) for radius in _TRACED_RADII]
    return lax.switch(too_short.sum(), branches, image, taps)


def _taps(xp: ModuleType, width: float | Array, radius: int) -> AnyArray:
    """The weights at distances 0 … radius, scaled so that both sides together add up to 1."""
    distance = xp.arange(radius + 1, dtype=xp.result_type(width))
    taps = xp.where(distance <= _TRUNCATE * width + 0.5, xp.exp(-0.5 * (distance / width) ** 2), 0)
    return taps / (2 * taps.sum() - taps[0])


def _can_convolve(grid: Grid, image: Array, radius: int) -> bool:
    """Whether to pad and convolve.

    Padding mirrors only at the border, would regroup shards, and must know how often the kernel
    wraps around an axis, which an export may leave open.
    """
    if any(map(is_symbolic_dim, grid.layout.internal_spatial)):
        return False
    return grid.valid is None and radius <= _MAX_UNROLLED_RADIUS and on_one_device(image)


def _blur(grid: Grid, image: Array, taps: dict[int, AnyArray]) -> Array:
    """Filter each spatial axis in `taps`: result[p] = Σₖ taps[|k|] image[p + k]."""
    radius = max(map(len, taps.values())) - 1
    if not _can_convolve(grid, image, radius):
        for axis, axis_taps in taps.items():
            image = _clenshaw(grid, image, axis, axis_taps)
        return image
    image = grid.packing.unpack(image)
    for axis, axis_taps in taps.items():
        image = _convolve(grid.packing, axis, image, axis_taps)
    return grid.packing.pack(image)


def _convolve(packing: GridPacking, axis: int, image: Array, taps: AnyArray) -> Array:
    """Filter one spatial axis of an image that is not packed."""
    radius, size, wraps = len(taps) - 1, packing.shape[axis], packing.periodic[axis]
    array_axis = image.ndim + packing.axes[axis]
    if isinstance(size, int) and size <= _MATRIX_RADII * radius:
        return _apply_matrix(_filter_matrix(size, wraps, taps), image, array_axis)
    widths = [(radius, radius) if a == array_axis else (0, 0) for a in range(image.ndim)]
    backend = packing.backend

    def pair_sums(image: Array) -> list[Array]:
        """What each tap multiplies: image[p], then image[p + k] + image[p − k] for k ≥ 1."""
        padded = backend.materialize(jnp.pad(image, widths, "wrap" if wraps else "symmetric"))
        shifted = {
            k: lax.slice_in_dim(padded, radius + k, radius + k + size, axis=array_axis)
            for k in range(-radius, radius + 1)
        }
        return [shifted[0], *(shifted[k] + shifted[-k] for k in range(1, radius + 1))]

    def convolve(image: Array, taps: AnyArray) -> Array:
        terms = [taps[k] * pair_sum for k, pair_sum in enumerate(pair_sums(image))]
        return backend.materialize(sum_of(terms))

    def convolve_vjp(primals: tuple[Array, AnyArray], cotangent: Array) -> tuple[Array, Array]:
        # With symmetric taps and a mirrored or wrapped border, the filter is its own transpose.
        image, taps = primals
        image_cotangent = convolve(cotangent, taps)
        taps_cotangent = jnp.stack([(cotangent * pair_sum).sum() for pair_sum in pair_sums(image)])
        return image_cotangent, taps_cotangent

    return backend.custom_vjp(convolve, convolve_vjp)(image, taps)


def _apply_matrix(matrix: Array, image: Array, axis: int) -> Array:
    """A symmetric `matrix` applied along `axis`, in a form that never transposes the image."""
    if axis == image.ndim - 1:
        return jnp.dot(image, matrix, precision="highest")
    lines = image.reshape(math.prod(image.shape[:axis]), len(matrix), -1)
    matrices = jnp.broadcast_to(matrix, (len(lines), *matrix.shape))
    return jnp.matmul(matrices, lines, precision="highest").reshape(image.shape)


def _filter_matrix(size: int, wraps: bool, taps: AnyArray) -> Array:
    """The filter along an axis of `size` pixels. Taps that land on the same pixel add up."""
    distances = np.arange(1 - len(taps), len(taps))
    padded = np.pad(np.arange(size), len(taps) - 1, "wrap" if wraps else "symmetric")
    # sources[p, i] is the pixel that p reads at distances[i].
    sources = np.lib.stride_tricks.sliding_window_view(padded, len(distances))
    weights = jnp.broadcast_to(taps[abs(distances)], sources.shape)
    return jnp.zeros((size, size), taps.dtype).at[sources, np.arange(size)[:, None]].add(weights)


class _ClenshawState(NamedTuple):
    current: Array  # bₖ
    previous: Array  # bₖ₊₁, as k counts down.


def _clenshaw(grid: Grid, image: Array, axis: int, taps: AnyArray) -> Array:
    """Filter one spatial axis of a packed image u, reading nearest neighbours only.

    Let L be the second difference along the axis, so that B = I + L/2 averages a pixel's two
    neighbours. The Chebyshev polynomial Tₖ(B) then averages the two pixels at distance k, because
    Tₖ(cos ω) = cos kω. A closed link in L acts as a mirror, wherever it lies. So the filter is

        taps[0] u + Σₖ 2 taps[k] Tₖ(B) u,    for k = 1 … radius.

    Clenshaw's recurrence sums that with one L for each tap, from k = radius down, starting at zero:

        bₖ = 2 taps[k] u + 2 B bₖ₊₁ − bₖ₊₂,    result = taps[0] u + B b₁ − b₂.
    """
    laplacian = Stencil.from_weights(
        grid, {grid.unit_offsets[axis]: jnp.ones((), image.dtype)}
    ).materialize()
    image = grid.materialize(image)

    @jax.checkpoint
    def step(b: _ClenshawState, tap: Array) -> tuple[_ClenshawState, None]:
        following = 2 * tap * image + 2 * b.current - b.previous + laplacian(b.current)
        return _ClenshawState(current=following, previous=b.current), None

    zero = jnp.zeros_like(image)
    # With two steps in each iteration, the two buffers trade places without a copy.
    b, _ = lax.scan(step, _ClenshawState(zero, zero), taps[1:], reverse=True, unroll=2)
    return grid.materialize(taps[0] * image + b.current - b.previous + laplacian(b.current) / 2)
