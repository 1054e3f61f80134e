"""A symmetric positive definite system B x = b, and the Fast Jacobi cycle that preconditions it."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry, Loop
from fedjax._backend.packing import Packing
from fedjax._backend.primitive import call_with_backend
from fedjax._core.arrays import norm
from fedjax._core.pytree import pytree
from fedjax._core.types import Index
from fedjax._equation.operator import Operator
from fedjax._time.kernels import unit_step_sizes

# The steps stay just under their limit, so that the highest frequency is damped as well.
_SAFETY = 0.98
DEFAULT_STEPS = 20


class PackedSystem(NamedTuple):
    """A `JacobiSystem` on one backend. `precondition` maps a residual to a change of x."""

    operator: Operator
    precondition: Callable[[Array], Array]
    packing: Packing


@pytree
class JacobiSystem:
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

    # Whether B is a stencil's, in the axes (channel, *spatial), so that a witness can test it.
    is_diffusion: ClassVar[bool] = False

    def for_backend(self, backend: Backend, steps: int | None) -> PackedSystem:
        """The system, with a cycle of so many steps as its preconditioner."""
        operator, packing = self.operator.for_backend(backend)
        cycle = self.cycle_on(backend, operator, packing, steps or DEFAULT_STEPS)
        return PackedSystem(operator, lambda residual: cycle(residual, None), packing)

    def cycle_on(
        self, backend: Backend, operator: Operator, packing: Packing, steps: int
    ) -> Callable[[Array, Array | None], Array]:
        """The Fast Jacobi cycle for B e = r, as a function of r and the first e (None for 0).

        Its steps are e += τ[k] D⁻¹ (r − B e), with the step sizes τ of a box cycle. `operator` is
        this system's own, packed for `backend`.
        """
        inverse = packing.pack(_SAFETY * 2 / self.radius / self.diagonal)
        sizes = jnp.asarray(unit_step_sizes(steps, "box"), inverse.dtype)

        def cycle(residual: Array, start: Array | None) -> Array:
            # From 0, the first step needs no product with B.
            first = 1 if start is None else 0

            def step(constants: tuple[Operator, Array, Array], e: Array, k: Index) -> Array:
                operator, inverse, residual = constants
                return backend.materialize(
                    e + sizes[first + k] * inverse * (residual + operator(e))
                )

            e = backend.materialize(sizes[0] * inverse * residual if start is None else start)
            loop = Loop(step, steps - first, halo=operator.halo)
            return backend.run_loop(loop, (operator, inverse, residual), Carry(e)).state

        return cycle

    def cycle(self, steps: int | None, residual: Array) -> Array:
        """The change of x that one Fast Jacobi cycle makes, on this grid alone."""

        def run(backend: Backend, system: JacobiSystem, residual: Array) -> Array:
            _, precondition, packing = JacobiSystem.for_backend(system, backend, steps)
            return packing.unpack(precondition(packing.pack(residual)))

        return call_with_backend(run, residual, self, residual)

    def judge(
        self,
        b: Array,
        x: Array,
        residual: Array,
        tolerance: Array | float,
    ) -> tuple[Array, Array]:
        """‖residual‖ / ‖b‖, and whether that is as small as was asked for or as is possible."""
        error, size = norm(residual), norm(b)
        # Rounding x to its type leaves a residual of up to ε ‖B x‖ ≤ ε · radius · ‖D x‖.
        rounding = 4 * jnp.finfo(x.dtype).eps * self.radius * norm(self.diagonal * x)
        relative = error / jnp.where(size > 0, size, 1)
        small = error <= tolerance * size + rounding
        # A diverged x is huge, and so is its rounding: that excuses no large residual.
        return relative, small & (relative < jnp.maximum(tolerance, 0.1))
