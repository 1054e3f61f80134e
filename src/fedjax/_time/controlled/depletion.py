"""Catches a step that leaps over the point at which a concentration runs out.

Uptake such as −u / (K + u) is nearly constant until u falls to K, and then stops. With a small K, a
step can pass from u > 0 to u < −K, where the rate is the same again. No estimate of its error sees
that, and the run would go on into negative values. So where a cell turns negative, we evaluate the
reaction at 0 too. For a smooth one, that lies between its values at the step's two ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.lockstep import any_in_batch
from fedjax._time.controlled.task import Packed
from fedjax._time.steppers.stepper import Step

# A value counts as negative below this share of the channel's largest size.
_SLIGHT = 1e-5


class Depletion(NamedTuple):
    """Watches the channels that start without a negative value.

    Attributes:
        zero: For each channel, the loop's value for the user's 0.
    """

    packed: Packed
    zero: Array
    is_watched: Array

    @classmethod
    def of(cls, packed: Packed, first: Array) -> "Depletion":
        zero = jnp.zeros((), first.dtype) if packed.offset is None else -packed.offset
        is_watched = ~(packed.leave(first) < 0).any(tuple(packed.packing.axes), keepdims=True)
        return cls(packed, packed.packing.pack(zero), packed.packing.pack(is_watched))

    def crossings(self, before: Array, after: Array, largest: Array) -> Array:
        """Where a step from `before` to `after` has made a watched channel negative."""
        limit = self.zero - _SLIGHT * largest
        return self.is_watched & (after < limit) & (before >= limit)

    def missed(
        self, before: Array, after: Array, step: Step, largest: Array, crosses: Array
    ) -> Array:
        """For each channel, the most that the step may have left out: 0, unless it `crosses`."""

        def measure() -> Array:
            has_crossed = self.crossings(before, after, largest)
            states = [jnp.where(has_crossed, x, after) for x in (before, self.zero, after)]
            t, reactions = step.time_at(1.0), self.packed.equation.reactions
            first, middle, last = jax.vmap(lambda u: reactions(u, t))(jnp.stack(states))
            outside = middle - jnp.clip(middle, jnp.minimum(first, last), jnp.maximum(first, last))
            outside = jnp.where(has_crossed & jnp.isfinite(outside), abs(outside), 0)
            return step.length * outside.max(self.packed.packing.pixel_axes, keepdims=True)

        return lax.cond(any_in_batch(crosses), measure, lambda: jnp.zeros_like(largest))
