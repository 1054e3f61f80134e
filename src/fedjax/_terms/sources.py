"""The terms that act inside the domain: sources, a fidelity, and fixed pixels."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.equation import LinearEquation
from fedjax._equation.forcing import Forcing
from fedjax._equation.offset import Conservation
from fedjax._space.grid import Grid
from fedjax._terms.state_function import StateFunction
from fedjax._terms.term import Moment, Term


@pytree
class Source(Term):
    """u' += values."""

    values: AnyArray

    reads_state = reads_time = False
    is_finite_at_zero = True
    rule = ""

    def forcing(self, moment: Moment) -> Forcing:
        return Forcing(source=jnp.asarray(self.values))

    def conserved(self, law: Conservation, grid: Grid) -> Conservation:
        source = grid.zero_invalid(jnp.asarray(self.values))
        return law._replace(source=source if law.source is None else law.source + source)


@pytree
class Reaction(Term):
    """u' += function(u, t), for a user's function. One that ignores u is a forcing in time."""

    function: StateFunction

    rule = "The source must be finite."

    @property
    def reads_state(self) -> bool:
        return self.function.reads_state

    @property
    def reads_time(self) -> bool:
        return self.function.reads_time

    def forcing(self, moment: Moment) -> Forcing:
        u = moment.u if self.reads_state else None
        return Forcing(source=self.function(moment.grid, u, moment.t))

    def safe_forcing(self, moment: Moment) -> Forcing:
        return jax.tree.map(moment.grid.zero_invalid, self.forcing(moment))  # It has no rate.


@pytree
class Fidelity(Term):
    """u' −= rate · (u − target). Without a target, it pulls towards the start."""

    rate: AnyArray
    target: AnyArray | None
    targets_start: bool = static(default=False)

    reads_state = reads_time = False
    is_finite_at_zero = True
    rule = "fidelity must not be negative, nor beyond any max_fidelity."

    def forcing(self, moment: Moment) -> Forcing:
        return Forcing(rate=jnp.asarray(self.rate), target=jnp.asarray(self.target))

    def starting_from(self, state: Array) -> Self:
        return replaced(self, target=state, targets_start=True) if self.target is None else self

    @property
    def levels(self) -> list[AnyArray]:
        return [] if self.target is None else [self.target]

    def conserved(self, law: Conservation, grid: Grid) -> Conservation | None:
        # Only a pull towards the start, at one rate for all pixels, leaves the sum as it is. A
        # source would move the sum away from the start's. Sources come first among the terms.
        is_uniform = all(self.rate.shape[axis] == 1 for axis in law.axes)
        return law if is_uniform and self.targets_start and law.source is None else None


@pytree
class FixedPixels(Term):
    """Pixels that keep their first values. It undoes the other terms there, so it comes last."""

    free: Array  # 0 at the fixed pixels, and 1 elsewhere.
    values: Array  # Packed, like `free`, and 0 at the free pixels.

    reads_state = reads_time = False

    def added_to(self, equation: LinearEquation, moment: Moment) -> LinearEquation:
        # With F = diag(free), the state is F u + values, and only its first part changes:
        #     u' = F A F u + F (A values + source)
        # So the fixed pixels act as a source, and the operator stays symmetric.
        operator = equation.operator.materialize()
        source = self.free * LinearEquation(operator, equation.source).rhs(self.values)
        return LinearEquation(operator.congruent(self.free), source)

    def added_to_rhs(self, rhs: Array, u: Array, moment: Moment) -> Array:
        return jnp.where(jax.lax.stop_gradient(self.free) > 0, rhs, 0)

    def added_to_rates(self, rates: Array, moment: Moment) -> Array:
        return self.free * rates
