"""The linear system of a steady state, for one stencil and one image.

Let F = diag(free) and C = diag(fidelity). The unknown x is zero where a pixel is not free, and the
fixed pixels hold (1 − F) data. The steady state A v = C (v − data) is then

    B x = b,    with B = F (C − A) F and b = F (C data + A (1 − F) data)

Arrays here have the axes (channel, *spatial). All but `data` may have one channel for all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._solvers.conjugate_gradients import Witness
from fedjax._solvers.convergence import Solution, Stopping
from fedjax._solvers.implicit import solve_linear
from fedjax._solvers.jacobi import JacobiSystem
from fedjax._solvers.multigrid import MultigridSystem
from fedjax._space.stencil import Stencil
from fedjax._space.window import reached


class Samples(NamedTuple):
    """Both are zero at unknown pixels. Without a `fidelity`, no sample is free."""

    data: Array
    fidelity: Array | None = None


def solve_stencil(
    stopping: Stopping, stencil: Stencil, free: Array, guess: Array, samples: Samples
) -> Solution:
    """x. Pixels that no sample reaches would make B singular: they keep their `guess`."""
    sources = ~free if samples.fidelity is None else ~free | (samples.fidelity != 0)
    solved = free & reached(lax.stop_gradient(stencil), sources)
    system, b = system_for(stencil, solved, samples, MultigridSystem)
    witness = Witness(jnp.where(solved, _slow_modes(b), 0), jnp.zeros(b.shape[0], b.dtype))
    solution = solve_linear(system, b, jnp.where(solved, guess, 0), stopping, witness)
    return solution._replace(value=jnp.where(solved, solution.value, jnp.where(free, guess, 0)))


def system_for(
    stencil: Stencil, free: Array, samples: Samples, kind: type[JacobiSystem] = JacobiSystem
) -> tuple[JacobiSystem, Array]:
    """B and b, scaled to a largest degree of 1. A pixel with nothing to solve gets x = 0."""
    dtype = samples.data.dtype
    mask = free.astype(dtype)
    degree = lax.stop_gradient(stencil.absolute_degree() + jnp.zeros_like(mask))
    largest = jnp.where(degree.max() > 0, degree.max(), 1)
    stencil, degree = stencil.scaled(1 / largest), degree / largest
    operator, b = stencil.congruent(mask), mask * stencil(jnp.where(free, 0, samples.data))
    if samples.fidelity is not None:
        # Beyond 1 / ε a sample is kept to the last digit, and more would only overflow.
        pull = mask * jnp.minimum(samples.fidelity, largest / jnp.finfo(dtype).eps) / largest
        operator, b = operator.damped(pull), b + pull * samples.data
        degree += lax.stop_gradient(pull)
    # A floor far below any useful diffusivity keeps D⁻¹ within range.
    linked = free & (degree > jnp.finfo(dtype).tiny ** 0.8)
    operator = operator.damped((~linked).astype(dtype))
    return kind(operator, jnp.where(linked, degree, 1), radius=2.0), b


def _slow_modes(like: Array) -> Array:
    """Values near 1 with no symmetry at any scale, so that they hold every slow mode.

    They are a long triangle wave along each axis, and noise from a hash of the pixel's position.
    The constants are arbitrary. Sines would serve as well, but cost as much as three iterations.
    """
    waves, code = jnp.zeros_like(like), jnp.zeros_like(like, jnp.uint32)
    for axis in range(1, like.ndim):
        place = lax.broadcasted_iota(jnp.uint32, like.shape, axis)
        share = place.astype(like.dtype) / jnp.asarray(like.shape[axis], like.dtype)
        phase = 0.16 * axis + (0.48 + 0.27 * axis) * share
        waves += 1 - 4 * jnp.abs(phase - jnp.round(phase))
        code = (code + place + 1) * 0x2C1B3C6D
        code = (code ^ (code >> 15)) * 0x297A2D39
    noise = (code >> 16).astype(like.dtype) / 2**15 - 1
    return 1 + waves / (2 * (like.ndim - 1)) + noise / 4
