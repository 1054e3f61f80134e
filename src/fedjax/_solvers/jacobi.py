"""A symmetric positive definite system B x = b, and the Fast Jacobi cycle that preconditions it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._backend.primitive import call_with_backend
from fedjax._core.arrays import norm
from fedjax._equation.equation import LinearEquation
from fedjax._equation.operator import Operator
from fedjax._time.kernels import unit_cycle_time
from fedjax._time.schemes.fed import Fed

# The steps stay just under their limit, so that the highest frequency is damped as well.
_SAFETY = 0.98


class PackedSystem(NamedTuple):
    """A `JacobiSystem` on one backend. `precondition` maps a residual to a change of x."""

    operator: Operator
    precondition: Callable[[Array], Array]
    packing: Packing


class JacobiSystem(NamedTuple):
    """The matrix of B x = b, with what a Fast Jacobi cycle must know of it.

    Attributes:
        operator: −B. So b + operator(x) is the residual, and x is the steady state of x' =
            residual.
        diagonal: D, which is positive and near the diagonal of B.
        radius: A bound on ρ(D⁻¹B).
    """

    operator: Operator
    diagonal: Array
    radius: Array | float

    def for_backend(self, backend: Backend, steps: int) -> PackedSystem:
        """The system, with a cycle of so many steps as its preconditioner.

        For a residual r, Fast Jacobi is a FED cycle for D e' = r − B e, from e = 0, over the
        longest time T that its steps allow. With S = √(T / D) and e = S y, that is y' = S r − S B S
        y over unit time, whose operator is symmetric and so can stay a stencil.
        """
        operator, packing = self.operator.for_backend(backend)
        time = _SAFETY * 2 / self.radius * unit_cycle_time(steps)
        scale = packing.pack(jnp.sqrt(time / self.diagonal))
        scaled_operator = operator.congruent(scale).materialize()
        cycle = jax.tree.map(
            lambda x: jnp.asarray(x, scale.dtype), Fed.with_steps(steps, share=1.0)
        )

        def precondition(residual: Array) -> Array:
            equation = LinearEquation(scaled_operator, backend.materialize(scale * residual))
            return scale * cycle.run(backend, equation, jnp.zeros_like(residual), padding=0)

        return PackedSystem(operator, precondition, packing)

    def cycle(self, steps: int, residual: Array) -> Array:
        """The change of x that one Fast Jacobi cycle makes."""

        def run(backend: Backend, system: JacobiSystem, residual: Array) -> Array:
            _, precondition, packing = system.for_backend(backend, steps)
            return packing.unpack(precondition(packing.pack(residual)))

        return call_with_backend(run, residual, self, residual)

    def judge(
        self, b: Array, x: Array, residual: Array, tolerance: Array | float
    ) -> tuple[Array, Array]:
        """‖residual‖ / ‖b‖, and whether that is as small as was asked for or as is possible."""
        error, size = norm(residual), norm(b)
        # Rounding x to its type leaves a residual of up to ε ‖B x‖ ≤ ε · radius · ‖D x‖.
        rounding = 4 * jnp.finfo(x.dtype).eps * self.radius * norm(self.diagonal * x)
        relative = error / jnp.where(size > 0, size, 1)
        # A diverged x is huge, and so is its rounding: that excuses no residual near ‖b‖.
        small = error <= tolerance * size + rounding
        return relative, small & (relative < jnp.maximum(tolerance, 0.1))
