"""The contract between space and time: a linear operator, and an equation built on one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._base.closure import Closure
from fedjax._base.pytree import pytree


class Loop(NamedTuple):
    """`length` steps, each of which applies the operator to images at most once in a row.

    `step(operator, constants, state, index)` returns the next state. With a `tally`, the carry
    is the state and some totals. `tally(..., depth)` returns what the `depth` latest states add
    to them, so that it may be called before every step, or before every other. Neither function
    closes over a traced value.
    """

    step: Callable[..., Any]
    length: int
    tally: Callable[..., Any] | None = None

    def advance(self, operator: "Operator", constants: Any, carry: Any, index: Any) -> Any:
        """One step, with its tally."""
        if self.tally is None:
            return self.step(operator, constants, carry, index)
        state, totals = carry
        totals = jax.tree.map(jnp.add, totals, self.tally(operator, constants, state, index, 1))
        return self.step(operator, constants, state, index), totals


class Operator:
    """A symmetric negative semidefinite matrix A. Subclasses are pytrees.

    Only `__call__` is required; a subclass overrides the rest where it knows a faster way.
    """

    def __call__(self, v: Array) -> Array:
        """A v."""
        raise NotImplementedError

    @property
    def unrolled_steps(self) -> int:
        """Loops up to this length are written out, so that the compiler can share their work."""
        return 0

    def scaled(self, factor: Array) -> "Operator":
        """factor · A, where `factor` broadcasts against the state."""
        return _Scaled(self, factor)

    def damped(self, rate: Array) -> "Operator":
        """A − diag(rate)."""
        return _Damped(self, rate)

    def congruent(self, scale: Array) -> "Operator":
        """diag(scale) A diag(scale)."""
        return _Congruent(self, scale)

    def steady_part(self, v: Array) -> Array | float:
        """A part of `v` that A maps to zero, whatever its leaves. Leaving it out rounds less."""
        return 0.0

    def transposed(self, v: Array) -> Array:
        """Aᵀ v. It keeps gradients right when a perturbed A is no longer symmetric."""
        return jax.vjp(self, v)[1](v)[0]

    def cotangent(self, v: Array, weight: Array) -> list[Array]:
        """The gradient of ⟨weight, A v⟩ in each leaf of a `spread` operator."""
        bars = jax.tree.leaves(jax.vjp(lambda operator: operator(v), self)[1](weight)[0])
        return [
            jnp.zeros(()) if bar.dtype == jax.dtypes.float0 else bar  # Indices have none.
            for bar in bars
        ]

    def spread(self, state: Array) -> "Operator":
        """The same operator, with leaves in the shapes that `cotangent` returns."""
        return self

    def iterate(self, loop: Loop, carry: Any, constants: Any) -> Any:
        """Run `loop` from `carry`, and return the last carry."""

        advance = functools.partial(loop.advance, self, constants)
        if loop.length <= self.unrolled_steps:
            return functools.reduce(advance, range(loop.length), carry)
        return lax.scan(lambda c, i: (advance(c, i), None), carry, jnp.arange(loop.length))[0]


class System(NamedTuple):
    """The equation u' = A u + source."""

    operator: Operator
    source: Array | None = None

    def rate(self, u: Array) -> Array:
        """The right-hand side at `u`."""
        return self.operator(u) if self.source is None else self.operator(u) + self.source

    def scaled(self, factor: Array) -> "System":
        """The equation that does in unit time what this one does in time `factor`."""
        source = None if self.source is None else factor * self.source
        return System(self.operator.scaled(factor), source)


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
    def unrolled_steps(self) -> int:
        return self.inner.unrolled_steps


@pytree
class _Scaled(_Wrapper):
    factor: Array

    def __call__(self, v: Array) -> Array:
        return self.factor * self.inner(v)


@pytree
class _Damped(_Wrapper):
    rate: Array

    def __call__(self, v: Array) -> Array:
        return self.inner(v) - self.rate * v


@pytree
class _Congruent(_Wrapper):
    scale: Array

    def __call__(self, v: Array) -> Array:
        return self.scale * self.inner(self.scale * v)
