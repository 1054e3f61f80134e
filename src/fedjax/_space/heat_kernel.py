"""Exact diffusion on a box with a constant diffusivity, as one matrix product for each axis.

There A is a sum of one second difference D for each axis, and those commute. So exp(t A) applies
the n × n matrix exp(τ D) along each axis in turn, with τ = t g / h². On a ring of N cells, a wave
of frequency k decays at the rate λ[k] = 4 sin²(π k / N), so an impulse becomes

    p = the inverse Fourier transform of exp(−τ λ),    and    exp(τ D)[i, j] = p[i − j].

An axis with reflecting ends is half of a ring of 2n cells, whose other half is its mirror image.
Its matrix is p[i − j] + p[i + j + 1].

**Entries that are only rounding are exactly 0.** A transform leaves errors of about ε in all of p,
by which a very bright pixel would spoil every faint one. So p is cut off where Chernoff's bound on
its tail beyond the distance d, exp(√(z² + d²) − z − d asinh(d / z)) with z = 2τ, falls below ε.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from fedjax._backend.packing import GridPacking
from fedjax._core.arrays import sum_of


def diffused_exactly(u: Array, taus: Sequence[Array], grid: GridPacking) -> Array:
    """`u` after the time τ along each spatial axis, in the internal order.

    Each τ broadcasts against `u`, and has length 1 along the spatial axes.
    """
    for axis, size, wraps, tau in zip(grid.axes, grid.shape, grid.periodic, taus, strict=True):
        if size > 1:
            u = _along_axis(axis % u.ndim, wraps, tau, u)
    return u


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _along_axis(axis: int, wraps: bool, tau: Array, u: Array) -> Array:
    return _product(axis, wraps, 0, tau, u)


@functools.partial(_along_axis.defjvp, symbolic_zeros=True)
def _along_axis_jvp(
    axis: int, wraps: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # JAX's own gradient would work out a cotangent for each entry of the matrix, which is slower.
    (tau, u), (d_tau, du), parts = primals, tangents, []
    if not isinstance(du, SymbolicZero):
        parts.append(_product(axis, wraps, 0, tau, du))
    if not isinstance(d_tau, SymbolicZero):
        # Fused with the sum in the gradient for τ, the product would take three times as long.
        parts.append(d_tau * lax.optimization_barrier(_product(axis, wraps, 1, tau, u)))
    return _along_axis(axis, wraps, tau, u), sum_of(parts)


def _product(axis: int, wraps: bool, order: int, tau: Array, u: Array) -> Array:
    """`_matrix` times `u` along `axis`, with a matrix for each entry of `tau`."""
    matrices = _matrix(u.shape[axis], wraps, order, tau.squeeze())
    own_axes = [a for a, length in enumerate(tau.shape) if length != 1]
    before, new = list(range(u.ndim)), u.ndim
    after = [new if a == axis else a for a in before]
    return jnp.einsum(matrices, [*own_axes, new, axis], u, before, after, precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _matrix(size: int, wraps: bool, order: int, tau: Array) -> Array:
    """The derivative of that order of exp(τ D) in τ, on two new last axes."""
    ring = size if wraps else 2 * size
    p = _impulse_response(ring, order, tau[..., None])

    def shifted_rows(start: int, step: int) -> Array:
        """The matrix p[start + step · i + j], whose indices wrap around."""
        cpu, other = (lambda p, f=f: f(p, size, start, step) for f in (_by_windows, _by_tiling))
        return lax.platform_dependent(p, cpu=cpu, default=other)

    return shifted_rows(0, -1) if wraps else shifted_rows(0, -1) + shifted_rows(1, 1)


def _by_windows(p: Array, size: int, start: int, step: int) -> Array:
    """Each row as one window of p. That is quickest on a CPU, but a TPU would loop over them."""
    twice = jnp.concatenate([p, p], -1)
    window = functools.partial(lax.dynamic_slice_in_dim, twice, slice_size=size, axis=-1)
    return jax.vmap(window, out_axes=-2)((start + step * np.arange(size)) % p.shape[-1])


def _by_tiling(p: Array, size: int, start: int, step: int) -> Array:
    """Repeat p in one line, and break that into rows which are `step` longer than whole copies."""
    ring = p.shape[-1]
    width = ring + step if ring + step >= size else 2 * ring + step
    line = jnp.tile(p, (start + size * width) // ring + 1)[..., start : start + size * width]
    return line.reshape(*p.shape[:-1], size, width)[..., :size]


@_matrix.defjvp
def _matrix_jvp(
    size: int, wraps: bool, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # JAX's own derivative would share the cut-off, which leaves no neighbour at τ = 0.
    value, slope = (_matrix(size, wraps, k, *primals) for k in (order, order + 1))
    return value, slope * tangents[0][..., None, None]


def _impulse_response(ring: int, order: int, tau: Array) -> Array:
    """That derivative of p, along the last axis of `tau`."""

    def as_row(values: np.ndarray) -> Array:
        return jnp.asarray(values, tau.dtype).reshape((1,) * (tau.ndim - 1) + (-1,))

    rates = as_row(4 * np.sin(np.pi * np.arange(ring // 2 + 1) / ring) ** 2)
    distance = as_row(np.minimum(np.arange(ring), ring - np.arange(ring)))
    if order:
        p = jnp.fft.irfft((-rates) ** order * jnp.exp(-tau * rates), ring)
    else:
        # After a short time only the change is transformed. So the time 0 changes nothing at all.
        is_short = tau < 0.5
        spectrum = jnp.where(is_short, jnp.expm1(-tau * rates), jnp.exp(-tau * rates))
        p = jnp.maximum(
            jnp.fft.irfft(spectrum, ring) + (is_short & (distance == 0)).astype(tau.dtype), 0
        )

    # Each derivative reaches one cell further.
    d, z = jnp.maximum(distance - order, 0), jnp.maximum(2 * tau, 1e-30)
    log_tail = d * d / (jnp.hypot(z, d) + z) - d * jnp.arcsinh(d / z)
    is_needed = log_tail >= np.log(jnp.finfo(tau.dtype).eps / 16)
    # As one number, the cut-off is not worked out again for each entry of the matrix.
    return jnp.where(distance > jnp.where(is_needed, distance, 0).max(-1, keepdims=True), 0, p)
