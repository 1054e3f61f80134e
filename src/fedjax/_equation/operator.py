"""The linear operator A, which is all that a time scheme knows of grids, graphs and matrices."""

import jax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core.pytree import pytree, replaced
from fedjax._core.types import AnyArray
from fedjax._equation.closure import Closure
from fedjax._equation.stiffness import spectral_radius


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
        """Loops up to this length are unrolled, so that the compiler can share their work."""
        return 0

    def for_backend(self, backend: Backend) -> tuple["Operator", Packing]:
        """This operator with its arrays packed for `backend`, and the packing for its argument."""
        return self, Packing()

    def materialize(self) -> "Operator":
        """This operator with its arrays written to memory, so that no step computes them again."""
        return self

    def for_stored_cotangents(self) -> "Operator":
        """This operator, for a VJP whose cotangent lies in memory, and so need not be written."""
        return self

    def times(self, gain: AnyArray, v: Array) -> Array:
        """gain · A v, for one of a scheme's coefficients. Those have no derivative."""
        return self(v) * gain

    def scaled(self, factor: Array) -> "Operator":
        """factor · A, where `factor` broadcasts against the state and commutes with A."""
        return RowScaled(self, factor)

    def damped(self, rate: AnyArray) -> "Operator":
        """A − diag(rate)."""
        return _Damped(self, rate)

    def congruent(self, scale: Array) -> "Operator":
        """diag(scale) A diag(scale)."""
        return _Congruent(self, scale)

    @property
    def mass(self) -> Array | None:
        """The weights m of the norm √(Σ m u²) that u' = A u never raises. None if they are 1."""
        return None

    @property
    def keeps_constants(self) -> bool:
        """Whether A 1 = 0 for all values of the arrays. A then conserves Σ mass · u too."""
        return False

    def row_rates(self, like: Array) -> Array:
        """A rate for each entry of a state `like` this, or one for all. The largest bounds ρ(A).

        Where the entries of A are known, that is Gershgorin's Σⱼ |aᵢⱼ|. Else it is estimated.
        """
        return spectral_radius(self, like)

    def removable_mean(self, v: Array) -> Array | float:
        """A constant c near `v`, with A c = Aᵀ c = 0 whatever the values of the operator's arrays.

        A long loop rounds less on v − c than on v. Zero is always right.
        """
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
    """An operator that is made from another, here called A."""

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

    def row_rates(self, like: Array) -> Array:
        return self.factor * self.inner.row_rates(like)


@pytree
class WithMass(RowScaled):
    """M⁻¹ A, for a diagonal mass matrix M. The `factor` is the inverse mass."""

    @property
    def keeps_constants(self) -> bool:
        return self.inner.keeps_constants

    @property
    def mass(self) -> Array:
        return (1 if self.inner.mass is None else self.inner.mass) / self.factor


@pytree
class Transposed(_Wrapper):
    """Aᵀ."""

    def __call__(self, v: Array) -> Array:
        return self.inner.transposed(v)


@pytree
class _Damped(_Wrapper):
    """A − diag(rate)."""

    rate: AnyArray

    def __call__(self, v: Array) -> Array:
        return self.inner(v) - self.rate * v

    def transposed(self, v: Array) -> Array:
        return self.inner.transposed(v) - self.rate * v

    def row_rates(self, like: Array) -> Array:
        return self.inner.row_rates(like) + self.rate


@pytree
class _Congruent(_Wrapper):
    """diag(scale) A diag(scale)."""

    scale: Array

    def __call__(self, v: Array) -> Array:
        return self.scale * self.inner(self.scale * v)

    def transposed(self, v: Array) -> Array:
        return self.scale * self.inner.transposed(self.scale * v)

    def row_rates(self, like: Array) -> Array:
        return abs(self.scale) * abs(self.scale).max() * self.inner.row_rates(like)
