"""Steps with momentum, which can be undone: FSI, and the long cycles of a fixed operator.

p[k+1] = p[k] + (1 − friction[k]) (p[k] − p[k−1]) + gain[k] · f(p[k]),    p[−1] = p[0] = u
"""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array

from fedjax._base.pytree import pytree
from fedjax._base.types import Index, Numbers
from fedjax._device.device import Device
from fedjax._equation.equation import System
from fedjax._time.schedule import Kernel, cycle_time
from fedjax._time.scheme import Scheme

Pair = tuple[Array, Array]  # The latest state, and the one before it.


@pytree
class Recurrence(Scheme):
    """The result is the last p. The first step starts from rest, so its friction is zero."""

    friction: Numbers
    gain: Numbers
    # For `reversal`, with μ[k] the product of all momenta so far.
    weight: Numbers  # gain[k] / μ[k]
    drive: Numbers  # μ[k] times the share of p[k+1] in the result

    refreshes: ClassVar[bool] = True

    @classmethod
    def of(cls, steps: int, share: float, kernel: Kernel = "box") -> Self:
        """The recurrence that equals a FED cycle, for `share` of the whole time."""
        k, h = np.arange(steps), share / cycle_time(steps, tau_max=1, kernel=kernel)
        if kernel == "box":
            friction, gain = np.where(k, 4 / (2 * k + 3), 0), h * (4 * k + 2) / (2 * k + 3)
        else:
            friction, gain = np.zeros(steps), np.where(k, 2 * h, h)
        scale = np.cumprod(1 - friction)
        return cls(friction, gain, gain / scale, scale * (k == steps - 1))

    @property
    def own_share(self) -> Numbers | None:
        """The share of u in the result, or None if the last state alone has any."""
        return None

    def start(self, device: Device, system: System, u: Array) -> tuple[System, Pair]:
        return system, (u, u)

    def step(self, device: Device, constants: System, state: Pair, k: Index) -> Pair:
        force = self.gain[k] * constants.rate(state[0])
        return self.leap(device, state, 1 - self.friction[k], force)

    def sweep(self, device: Device, system: System, u: Array, idle: Index) -> tuple[Array, Pair]:
        """The result, and the last state."""
        last = device.loop(self.loop(device, system, idle), *self.start(device, system, u))
        return last[0], last

    def leap(self, device: Device, state: Pair, momentum: Array, force: Array) -> Pair:
        return device.stored(state[0] + (momentum * (state[0] - state[1]) + force)), state[0]
