"""The linear operator A, which is all that time knows of space."""

import jax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core.pytree import pytree, replaced
from fedjax._equation.closure import Closure


class Operator:
    """A matrix A with real eigenvalues, none of them positive. Subclasses are pytrees.

    Only `__call__` is required; a subclass overrides the rest where it knows a faster way.
    """

    def __call__(self, v: Array) -> Array:
        """A v."""
        raise NotImplementedError

    @property
    def halo(self) -> int | None:
        """`Loop.halo`, for a step that applies A once."""
        return None

    @property
    def unrolled_steps(self) -> int:
        """Loops up to this length are written out, so that the compiler can share their work."""
        return 0

    def for_backend(self, backend: Backend) -> tuple["Operator", Packing]:
        """This operator for `device`, and the form in which it takes arrays there."""
        return self, Packing()

    def materialize(self) -> "Operator":
        """This operator, with what was just computed for it written to memory."""
        return self

    def scaled(self, factor: Array) -> "Operator":
        """factor · A, where `factor` broadcasts against the state and commutes with A."""
        return RowScaled(self, factor)

    def damped(self, rate: Array) -> "Operator":
        """A − diag(rate)."""
        return _Damped(self, rate)

    def congruent(self, scale: Array) -> "Operator":
        """diag(scale) A diag(scale)."""
        return _Congruent(self, scale)

    @property
    def mass(self) -> Array | None:
        """The weights of the norm that A never raises, if that is not the plain one."""
        return None

    def constant_part(self, v: Array) -> Array | float:
        """A part of `v` that Aᵀ and its derivative ignore. A long loop rounds less without it."""
        return 0.0

    def transposed(self, v: Array) -> Array:
        """Aᵀ v. It keeps gradients right where A, or a change in it, is not symmetric."""
        return jax.vjp(self, v)[1](v)[0]


@pytree
class FunctionOperator(Operator):
    """An operator given as the function v -> A v."""

    function: Closure

    def __call__(self, v: Array) -> Array:
        return self.function(v).astype(v.dtype)


@pytree
class _Wrapper(Operator):
    inner: Operator

    @property
    def halo(self) -> int | None:
        return self.inner.halo

    @property
    def unrolled_steps(self) -> int:
        return self.inner.unrolled_steps

    def materialize(self) -> Operator:
        return replaced(self, inner=self.inner.materialize())


@pytree
class RowScaled(_Wrapper):
    """diag(factor) A."""

    factor: Array

    def __call__(self, v: Array) -> Array:
        return self.factor * self.inner(v)

    def transposed(self, v: Array) -> Array:
        return self.inner.transposed(self.factor * v)


@pytree
class WithMass(RowScaled):
    """M⁻¹ A, for a diagonal M whose inverse is the factor."""

    @property
    def mass(self) -> Array:
        return (1 if self.inner.mass is None else self.inner.mass) / self.factor


@pytree
class Transposed(_Wrapper):
    def __call__(self, v: Array) -> Array:
        return self.inner.transposed(v)


@pytree
class _Damped(_Wrapper):
    rate: Array

    def __call__(self, v: Array) -> Array:
        return self.inner(v) - self.rate * v

    def transposed(self, v: Array) -> Array:
        return self.inner.transposed(v) - self.rate * v


@pytree
class _Congruent(_Wrapper):
    scale: Array

    def __call__(self, v: Array) -> Array:
        return self.scale * self.inner(self.scale * v)

    def transposed(self, v: Array) -> Array:
        return self.scale * self.inner.transposed(self.scale * v)
