"""Higher-order diffusion through a bank of linear filters."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fedjax._backend.sharding import on_one_device
from fedjax._core.pytree import pytree, static
from fedjax._equation.operator import Operator

# Filtering this many neighbours in one matrix product is several times faster than `lax.conv`:
# on a CPU, and by its compiler's estimate on a TPU.
_BLOCK = 4
_SAMPLES_PER_DEGREE = 16


@pytree
class FilterOperator(Operator):
    """A = −Σₖ Kₖᵀ diag(gₖ) Kₖ, which is negative semidefinite for any filters Kₖ."""

    kernel: Float[Array, "*window filters"]
    diffusivity: Float[Array, "*pixels filters"]
    periodic: tuple[bool, ...] = static()

    def __call__(self, v: Array) -> Array:
        filtered, adjoint = jax.vjp(lambda v: correlate(v, self.kernel, self.periodic), v)
        return -adjoint(self.diffusivity * filtered)[0]

    @property
    def unrolled_steps(self) -> int:
        return 3


def normalised(kernel: Array) -> Array:
    """The filters with zero mean, scaled so that ‖Σₖ Kₖᵀ Kₖ‖ ≤ 1 on every grid.

    That norm is at most the maximum of Σₖ |K̂ₖ(ω)|², a trigonometric polynomial. One of degree
    m exceeds the largest of N equidistant samples by at most 1 / cos(πm/N) per axis.
    """
    size, axes = len(kernel), tuple(range(kernel.ndim - 1))
    kernel = jnp.nan_to_num(kernel, posinf=1e30, neginf=-1e30)
    kernel = kernel / jnp.maximum(lax.stop_gradient(jnp.abs(kernel).max()), 1e-12)
    kernel = kernel - kernel.mean(axes, keepdims=True)
    lags, samples = [2 * size - 1] * len(axes), [_SAMPLES_PER_DEGREE * (size - 1)] * len(axes)
    spectra = functools.reduce(lambda x, axis: jnp.fft.fft(x, lags[0], axis), axes, kernel)
    power = jnp.sum(spectra.real**2 + spectra.imag**2, -1)
    autocorrelation = jnp.fft.fftshift(jnp.fft.ifftn(power))
    sampled = jnp.fft.fftn(autocorrelation, samples)
    # `abs` has no second derivative at frequency 0, where the power vanishes.
    peak = jnp.sqrt(jnp.max(sampled.real**2 + sampled.imag**2) + 1e-24)
    return kernel * lax.rsqrt(peak / math.cos(math.pi / _SAMPLES_PER_DEGREE) ** len(axes) + 1e-12)


def cosine_filters(size: int, ndim: int) -> np.ndarray:
    """The cosine basis without its constant, lowest frequencies first."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(size)))
    basis /= np.linalg.norm(basis, axis=0)
    orders = sorted(itertools.product(range(size), repeat=ndim), key=np.linalg.norm)[1:]
    filters = [functools.reduce(np.multiply.outer, basis.T[list(order)]) for order in orders]
    return np.stack(filters, -1)


def correlate(image: Array, kernel: Array, periodic: tuple[bool, ...]) -> Array:
    """Each filter's response at each pixel, on a new last axis."""
    size, ndim, filters = len(kernel), kernel.ndim - 1, kernel.shape[-1]
    *rows, width = image.shape[-ndim:]
    block = _BLOCK if on_one_device(image) and isinstance(width, int) else 1
    blocks, span = -(-width // block), math.ceil((block + size - 1) / block)

    before, after = size // 2, (blocks + span - 1) * block - width - size // 2
    widths = [(before, before)] * len(rows) + [(before, after)]
    padded = image
    for mode, wraps in ("wrap", True), ("constant", False):
        chosen = [w if p == wraps else (0, 0) for w, p in zip(widths, periodic, strict=True)]
        padded = jnp.pad(padded, [(0, 0)] * (image.ndim - ndim) + chosen, mode)
    padded = padded.reshape(*padded.shape[:-1], -1, block)
    patches = [
        padded[..., *(slice(i, i + n) for i, n in zip(corner, (*rows, blocks), strict=True)), :]
        for corner in itertools.product(*[range(size)] * len(rows), range(span))
    ]

    def placed(start: int) -> Array:
        along_row = start, span * block - size - start
        return jnp.pad(kernel, [(0, 0)] * len(rows) + [along_row, (0, 0)])

    banded = jnp.stack([placed(start) for start in range(block)], -2).reshape(-1, block * filters)
    # An accelerator's default precision would wreck the long steps.
    products = jnp.dot(jnp.concatenate(patches, -1), banded, precision=lax.Precision.HIGHEST)
    return products.reshape(*image.shape[:-1], -1, filters)[..., :width, :]
