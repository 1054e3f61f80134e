"""Higher-order diffusion through a bank of linear filters Kₖ, as in `FilterDiffusion`.

`FilterOperator` takes the place that `Stencil` has in second-order models. `normalised` bounds its
spectral radius, so that a cycle stays stable whatever filters are learned.
"""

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

# The pixels of a row that `correlate` filters together. One matrix product for such blocks is
# several times faster than `lax.conv`: on a CPU, and by its compiler's estimate on a TPU.
_BLOCK = 4
# How densely `normalised` samples a spectrum. Its bound is then within 2% for each axis.
_SAMPLES_PER_DEGREE = 16


@pytree
class FilterOperator(Operator):
    """A = −Σₖ Kₖᵀ diag(gₖ) Kₖ, which is negative semidefinite for any filters Kₖ."""

    kernel: Float[Array, "*window filters"]
    diffusivity: Float[Array, "*pixels filters"]
    periodic: tuple[bool, ...] = static()

    def __call__(self, v: Array) -> Array:
        responses, apply_transpose = jax.vjp(lambda v: correlate(v, self.kernel, self.periodic), v)
        (divergence,) = apply_transpose(self.diffusivity * responses)
        return -divergence

    @property
    def unrolled_steps(self) -> int:
        return 3


def normalised(kernel: Float[Array, "*window filters"]) -> Float[Array, "*window filters"]:
    """The filters with zero mean, scaled so that ‖Σₖ Kₖᵀ Kₖ‖ ≤ 1 on every grid.

    Zero mean makes A leave constants alone, and the norm gives ρ(A) ≤ 1 for all gₖ in [0, 1].

    That norm is at most the maximum of the power spectrum P(ω) = Σₖ |K̂ₖ(ω)|², a trigonometric
    polynomial of degree m = size − 1 along each of d axes. Such a polynomial cannot rise far
    between N equidistant samples along each axis:

        max P ≤ (the largest sample) / cos(πm/N)ᵈ.

    The filters are divided by the root of that bound, with N = `_SAMPLES_PER_DEGREE` · m.
    """
    degree, axes = len(kernel) - 1, tuple(range(kernel.ndim - 1))
    # The result does not depend on the scale, so pick one at which fourth powers cannot overflow.
    kernel = jnp.nan_to_num(kernel, posinf=1e30, neginf=-1e30)
    kernel = kernel / jnp.maximum(lax.stop_gradient(jnp.abs(kernel).max()), 1e-12)
    kernel = kernel - kernel.mean(axes, keepdims=True)

    # 2m + 1 samples determine P, so each filter needs only a short transform.
    spectra = kernel
    for axis in axes:
        spectra = jnp.fft.fft(spectra, 2 * degree + 1, axis)
    power = jnp.sum(spectra.real**2 + spectra.imag**2, -1)
    # P's coefficients, padded with zeros, give its N samples. Their shift changes only the phase.
    autocorrelation = jnp.fft.fftshift(jnp.fft.ifftn(power))
    samples = jnp.fft.fftn(autocorrelation, [_SAMPLES_PER_DEGREE * degree] * len(axes))
    # Not `abs`, which has no second derivative at frequency 0, where the power vanishes.
    peak = jnp.sqrt(jnp.max(samples.real**2 + samples.imag**2) + 1e-24)
    bound = peak / math.cos(math.pi / _SAMPLES_PER_DEGREE) ** len(axes)
    return kernel * lax.rsqrt(bound + 1e-12)


def cosine_filters(size: int, ndim: int) -> np.ndarray:
    """The DCT-II basis without its constant, as (*window, filters), lowest frequencies first."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(size)))
    basis /= np.linalg.norm(basis, axis=0)
    orders = sorted(itertools.product(range(size), repeat=ndim), key=np.linalg.norm)[1:]
    filters = [functools.reduce(np.multiply.outer, basis.T[list(order)]) for order in orders]
    return np.stack(filters, -1)


def correlate(
    image: Float[Array, "*pixels"],
    kernel: Float[Array, "*window filters"],
    periodic: tuple[bool, ...],
) -> Float[Array, "*pixels filters"]:
    """Each filter's response at each pixel. Beyond a border the image wraps, or else is zero.

    The spatial axes come last in `image`. In 2-D, with the image padded by size // 2,

        response[y, x, k] = Σᵢⱼ padded[y + i, x + j] kernel[i, j, k].

    As a matrix product, that needs a copy of the image for each (i, j). Neighbouring pixels can
    share most of those. So cut each row into blocks, write x = b · block + s, and let t = s + j:

        response[y, x, k] = Σᵢₜ padded[y + i, b · block + t] kernel[i, t − s, k]
                          = Σᵢₜ patches[y, b, (i, t)] banded[(i, t), (s, k)].

    The kernel counts as zero outside its window, and t runs over `span` whole blocks.
    """
    size, ndim, filters = len(kernel), kernel.ndim - 1, kernel.shape[-1]
    *heights, width = image.shape[-ndim:]
    # A sharded or symbolic axis cannot be cut into blocks.
    block = _BLOCK if on_one_device(image) and isinstance(width, int) else 1
    blocks = -(-width // block)  # Rounded up.
    span = math.ceil((block + size - 1) / block)

    radius = size // 2
    row_end = (blocks + span - 1) * block - width - radius  # Completes the last block's span.
    padded = _pad(image, [(radius, radius)] * len(heights) + [(radius, row_end)], periodic)
    padded = padded.reshape(*padded.shape[:-1], -1, block)

    def patch(corner: tuple[int, ...]) -> Array:
        """`padded`, moved by so many rows along each outer axis, and then by so many blocks."""
        slices = [slice(i, i + n) for i, n in zip(corner, (*heights, blocks), strict=True)]
        return padded[..., *slices, :]

    def moved_kernel(s: int) -> Array:
        """kernel[i, t − s, k], for all i, t and k."""
        along_row = s, span * block - size - s
        return jnp.pad(kernel, [(0, 0)] * len(heights) + [along_row, (0, 0)])

    corners = itertools.product(*[range(size)] * len(heights), range(span))
    patches = [patch(corner) for corner in corners]
    banded = jnp.stack([moved_kernel(s) for s in range(block)], -2).reshape(-1, block * filters)
    # A cycle's long steps would amplify the errors of an accelerator's default precision.
    responses = jnp.dot(jnp.concatenate(patches, -1), banded, precision=lax.Precision.HIGHEST)
    return responses.reshape(*image.shape[:-1], -1, filters)[..., :width, :]


def _pad(image: Array, widths: list[tuple[int, int]], periodic: tuple[bool, ...]) -> Array:
    """Pad the last axes by `widths`: the periodic ones by wrapping, the others with zeros."""
    leading = [(0, 0)] * (image.ndim - len(widths))
    axes = list(zip(widths, periodic, strict=True))
    image = jnp.pad(image, leading + [w if wraps else (0, 0) for w, wraps in axes], "wrap")
    return jnp.pad(image, leading + [(0, 0) if wraps else w for w, wraps in axes], "constant")
