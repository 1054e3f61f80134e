"""Conjugate gradients for B x = b, with Fast Jacobi cycles or multigrid as the preconditioner M⁻¹.

For condition number κ, plain cycles of n steps must be repeated about κ/n² times; these, √κ/n
times. This file has one run of the iteration. `certified.py` decides when the result is right.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._core.arrays import quotient
from fedjax._solvers.jacobi import PackedSystem


class Iterate(NamedTuple):
    """The iteration's vectors, and its numbers: one of each for every independent system.

    Attributes:
        energy: ⟨r, z⟩ of the last iteration, where z = M⁻¹ r.
        cycles: How many iterations have run. Each applies the preconditioner, a cycle, once.
        slope: |R'(0)|, for the polynomial R with which the run has multiplied the first residual.
    """

    x: Array
    residual: Array
    direction: Array
    energy: Array
    # A mode with eigenvalue λ and first z = 1 has x = (1 − R(λ)) / λ, which tends to |R'(0)| as λ
    # falls to 0. Its z then stays 1. So the updates of `x` and `direction`, with z = 1, give these.
    slope: Array
    slope_direction: Array
    cycles: Array
    is_done: Array


def conjugate_gradients(
    backend: Backend,
    system: PackedSystem,
    b: Array,
    total: Callable[[Array], Array],
    is_done: Callable[[Iterate, Array], Array],
    max_cycles: Array,
) -> Iterate:
    """Iterate from x = 0, until `is_done(iterate, z)` or for `max_cycles`.

    That z is the one of the iterate before, whose error was larger.

    Args:
        total: The sum over each independent system.
    """

    def goes_on(last: Iterate) -> Array:
        return ~last.is_done & (last.cycles < max_cycles) & jnp.isfinite(last.energy).all()

    def iteration(last: Iterate) -> Iterate:
        z = backend.materialize(system.precondition(last.residual))
        energy = total(last.residual * z)
        momentum = quotient(energy, last.energy)
        direction = backend.materialize(z + momentum * last.direction)
        response = backend.materialize(system.operator(direction))  # The operator is −B.
        length = -quotient(energy, total(direction * response))
        x = backend.materialize(last.x + length * direction)
        residual = backend.materialize(last.residual + length * response)
        slope_direction = 1 + momentum * last.slope_direction
        slope = last.slope + length * slope_direction
        cycles = last.cycles + 1
        new = Iterate(x, residual, direction, energy, slope, slope_direction, cycles, last.is_done)
        return new._replace(is_done=is_done(new, z))

    zeros, no_cycles = jnp.zeros_like(b), jnp.zeros_like(max_cycles)
    zero = jnp.zeros_like(total(b))
    return lax.while_loop(
        goes_on, iteration, Iterate(zeros, b, zeros, zero, zero, zero, no_cycles, no_cycles > 0)
    )
