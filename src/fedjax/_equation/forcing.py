"""What one term of an equation adds to u', apart from diffusion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.arrays import sum_of
from fedjax._equation.equation import LinearEquation


class Forcing(NamedTuple):
    """source − rate · (u − target), pixel by pixel. None stands for zero.

    The pull towards a target is kept apart from the source for two reasons. It damps u, and so
    belongs to the operator. And when an offset is taken from u, only the target has to follow.
    """

    source: Array | None = None
    rate: Array | None = None
    target: Array | None = None

    def without_offset(self, offset: Array | None) -> "Forcing":
        """The same forcing, in terms of u − offset."""
        if offset is None or self.rate is None:
            return self
        return self._replace(target=-offset if self.target is None else self.target - offset)

    def times(self, factor: Array) -> "Forcing":
        source, rate = jax.tree.map(lambda x: factor * x, (self.source, self.rate))
        return Forcing(source, rate, self.target)

    def at(self, u: Array) -> Array:
        """Its value at the state `u`."""
        parts = [] if self.source is None else [self.source]
        if self.rate is not None:
            parts.append(pull(self.rate, -u if self.target is None else self.target - u))
        return sum_of(parts)

    def added_to(self, equation: LinearEquation) -> LinearEquation:
        if self.source is not None:
            equation = equation.with_source(self.source)
        if self.rate is None:
            return equation
        damped = LinearEquation(equation.operator.damped(self.rate), equation.source)
        return damped if self.target is None else damped.with_source(pull(self.rate, self.target))


@jax.custom_jvp
def pull(rate: Array, target: Array) -> Array:
    """Their product, where a target without a rate may be NaN.

    The derivative in a rate of 0 is still the target, wherever that is finite.
    """
    return rate * jnp.where(rate == 0, 0, target)


pull.defjvps(
    lambda tangent, _, rate, target: tangent * jnp.where(jnp.isfinite(target), target, 0),
    lambda tangent, result, rate, target: jnp.broadcast_to(rate * tangent, result.shape),
)
