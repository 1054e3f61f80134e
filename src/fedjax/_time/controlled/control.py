"""How long a step should be, and whether one that was taken is good enough.

Errors and sizes are the largest over the cells of each channel. So a fault in one cell counts, and
the channels may have any units.

A run has a *fineness*, which is 1 at first. Each rule here makes the steps shorter in proportion to
it. That lets `refinement.py` tell a run's error from its difference to a finer run.
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.packing import GridPacking
from fedjax._core.arrays import largest_size, largest_sizes, power_of_two
from fedjax._equation.closure import closures_in
from fedjax._time.controlled.depletion import Depletion
from fedjax._time.controlled.task import Interval, Packed, Task
from fedjax._time.steppers.stepper import Attempt, Step

# With `max_step` alone, an error is gross beyond this share of the step's change, plus this share
# of the state's size.
_GROSS_SHARE, _GROSS_GOAL = 0.05, 1e-4
# A state that decays is followed to this share of its largest size, and no further.
FAINTEST = 0.03
# No simple fraction is near this number. Steps of round lengths could all meet a periodic forcing
# at the same phase, and take it for a constant.
_OFF_BEAT = 0.0861803


class Verdict(NamedTuple):
    """What `Control` makes of an attempt.

    Attributes:
        excess: The error over what is allowed, in the worst channel. NaN if it is not finite.
        relative_error: The error over the state's size, in the worst channel.
        largest: For each channel, the largest size of the state so far, this attempt included.
    """

    excess: Array
    relative_error: Array
    largest: Array


@dataclasses.dataclass(frozen=True)
class Control:
    """The rules for one run.

    Attributes:
        goal: The error that a step may have at fineness 1, relative to the state's size. With None
            the steps have the `usual` length, unless their error is gross.
        usual: The longest step at fineness 1.
        level: The size of the offset in each channel. It adds to the rounding.
        linked_axes: The named axes over which the user's functions couple the samples of a batch.
            Those must then take the same steps.
    """

    goal: Array | None
    usual: Array
    fineness: Array
    level: Array
    packing: GridPacking
    linked_axes: tuple[Hashable, ...]
    depletion: Depletion | None

    @classmethod
    def of(cls, packed: Packed, task: Task, first: Array) -> "Control":
        """The rules at fineness 1, for a run from the packed state `first`."""
        lengths, packing = jnp.asarray(task.intervals.length), packed.packing
        goal, usual = None, jnp.minimum(task.max_step, lengths.max())
        if task.tolerance is not None:
            # A step's error goes as the cube of its length, and a run's as the method's order.
            factor = jnp.minimum((task.tolerance / 1e-3) ** (3 / task.method.order), 3)
            goal, usual = packed.stepper.first_goal * factor, jnp.minimum(usual, lengths.sum() / 8)
        usual = jnp.where(usual > 0, usual, 1)  # All readings may be at t = 0.
        level = jnp.zeros_like(usual)
        if task.offset is not None:
            level = largest_size(packing.pack(task.offset), packing.pixel_axes)
        axes = {axis: None for closure in closures_in(task.dynamics) for axis in closure.named_axes}
        depletion = Depletion.of(packed, first) if packed.equation.has_reaction else None
        return cls(goal, usual, jnp.ones_like(usual), level, packing, tuple(axes), depletion)

    def first_step(self, limit: Array, interval: Array, reads_time: bool) -> Array:
        """The first step at fineness 1, given the method's `limit` and the first interval."""
        longest = self.usual if self.goal is None else jnp.minimum(self.usual, interval)
        if reads_time:
            longest *= _OFF_BEAT
        # Rounded, so that a small change of the equation leaves the steps as they are.
        halved = power_of_two(jnp.clip(limit / longest, jnp.finfo(limit.dtype).tiny, 1))
        return -self.shared(-longest * halved)

    def longest(self, interval: Interval, now: Array, first: Array, limit: Array) -> Array:
        """The longest step at the time `now`, whatever its error.

        No step is longer than the time that has passed. So the steps double from `first` on, and
        each damps the frequencies that the next could not resolve. A derivative needs that even
        where the state is smooth, and has no error to show it.
        """
        longest = jnp.minimum(
            jnp.minimum(self.usual, -self.shared(-limit)), jnp.maximum(now, first)
        )
        whole = interval.length * (1 if self.goal is None else 1 + _OFF_BEAT)
        return jnp.minimum(longest, whole) / self.fineness

    def share_for(self, wish: Array, longest: Array, left: Array, length: Array) -> Array:
        """The next step, as a share of an interval of this `length`, of which a share is `left`.

        The rest of the interval is cut into equal parts, so that no sliver remains.
        """
        wish = jnp.minimum(wish, longest)
        # The slack keeps rounding from adding a step to a multiple of max_step.
        parts = jnp.ceil(left * length / wish * (1 - 1e-5))
        if self.goal is None:
            return jnp.where(parts > 1, left / parts, left)
        return jnp.where(parts > 1, jnp.minimum(left / (parts - _OFF_BEAT), longest / length), left)

    def judge(
        self, attempt: Attempt, u: Array, step: Step, share: Array, largest: Array
    ) -> Verdict:
        """The verdict on a `step` from `u`, which takes this `share` of its interval.

        `largest` is the largest size that each channel has had before. The error may be

            goal · scale + expected growth + rounding,

        and with `max_step` alone also a share of the step's own change.
        """
        eps, arrays = jnp.finfo(share.dtype).eps, [attempt.error, attempt.u, attempt.change]
        if self.depletion is not None:
            arrays.append(self.depletion.crossings(u, attempt.u, largest).astype(u.dtype))
        error, size, change, *crossings = largest_sizes(arrays, self.packing.pixel_axes)
        if self.depletion is not None:
            missed = self.depletion.missed(u, attempt.u, step, largest, crossings[0].any())
            error = jnp.maximum(error, missed)
        growth = jnp.maximum(size - largest, 0)
        scale = jnp.maximum(size, FAINTEST * largest)
        scale = jnp.maximum(scale, eps * scale.max())  # A channel may hold nothing but rounding.

        goal = (_GROSS_GOAL if self.goal is None else self.goal) / self.fineness**3
        # A state that starts from nothing has no size yet to measure its error by. So count a part
        # of what it would gain by the end of the interval, at the pace of this step.
        expected = jnp.minimum(goal * 0.3 * growth / jnp.maximum(share, eps**2), growth)
        allowed = goal * scale + expected
        if self.goal is None:
            # The errors of the first steps have most of the interval in which to die away.
            earliness = step.length / jnp.maximum(share * (step.start + step.length), eps**4)
            allowed += _GROSS_SHARE * jnp.clip(earliness, 1, 10) / self.fineness**2 * change
        rounding = eps * (size + self.level)
        allowed += rounding * jnp.maximum(2 * attempt.noise / self.fineness**2, 2)
        # If even that is too little, as when a forcing sets in with a jump, a tiny step will do.
        is_exempt = (largest == 0) & (share <= eps**1.5) & jnp.isfinite(error)
        excess = jnp.where((error == 0) | is_exempt, 0, error / allowed)
        excess = jnp.where(jnp.isfinite(size) & jnp.isfinite(error), excess, jnp.inf).max()
        excess = self.shared(jnp.where(attempt.is_stable, excess, jnp.maximum(excess, 2)))
        relative = jnp.where(error > rounding * attempt.noise, error / jnp.maximum(scale, error), 0)
        return Verdict(excess, self.shared(relative.max()), jnp.maximum(largest, size))

    def next_wish(self, wish: Array, length: Array, excess: Array) -> Array:
        """The length to try after a step of this `length`, which may be less than `wish`."""
        if self.goal is None:
            shorter = length / jnp.where(excess < 16, 2, 8).astype(length.dtype)
            longer = jnp.where(excess < 0.2, jnp.maximum(2 * length, wish), wish)
            return jnp.where(excess <= 1, longer, shorter)
        # Both methods estimate an error that grows as the cube of the length.
        factor = jnp.clip(0.85 / jnp.cbrt(excess), 0.1, 5)
        return jnp.where(factor >= 1, jnp.maximum(factor * length, wish), factor * length)

    def shared(self, value: Array) -> Array:
        """The largest `value` among the samples that must take the same steps."""
        return lax.pmax(value, self.linked_axes) if self.linked_axes else value
