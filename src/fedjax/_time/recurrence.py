"""Steps with momentum, which can be undone: FSI, and the long cycles of a fixed operator.

p[k+1] = p[k] + (1 − friction[k]) (p[k] − p[k−1]) + gain[k] · f(p[k]),    p[−1] = p[0] = u
"""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._core.pytree import pytree
from fedjax._core.types import Index, Numbers
from fedjax._equation.equation import LinearEquation
from fedjax._time.scheme import Scheme
from fedjax._time.step_sizes import Kernel, cycle_time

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

    def start(
        self, backend: Backend, system: LinearEquation, u: Array
    ) -> tuple[LinearEquation, Pair]:
        return system, (u, u)

    def step(self, backend: Backend, constants: LinearEquation, state: Pair, k: Index) -> Pair:
        force = self.gain[k] * constants.rate(state[0])
        return self.leap(backend, state, 1 - self.friction[k], force)

    def sweep(
        self, backend: Backend, system: LinearEquation, u: Array, idle: Index
    ) -> tuple[Array, Pair]:
        """The result, and the last state."""
        last = backend.loop(self.loop(backend, system, idle), *self.start(backend, system, u))
        return last[0], last

    def leap(self, backend: Backend, state: Pair, momentum: Array, force: Array) -> Pair:
        return backend.materialize(state[0] + (momentum * (state[0] - state[1]) + force)), state[0]
