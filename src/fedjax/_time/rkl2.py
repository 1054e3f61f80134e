"""Second-order super-steps: the Runge-Kutta-Legendre method of Meyer, Balsara and Aslam (2014).

y = u + first · f(u), and then for each further stage
y += momentum (y − y before) + pull (u − y) + gain · f(y) − lag · f(u)
"""

import math
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend
from fedjax._core.pytree import pytree
from fedjax._core.types import Index, Numbers
from fedjax._equation.equation import LinearEquation
from fedjax._time.recurrence import Pair
from fedjax._time.scheme import Scheme

# At its full length, an even number of stages would leave the highest frequency undamped.
_EVEN_MARGIN = 0.9


@pytree
class Rkl2(Scheme):
    first: Numbers
    momentum: Numbers
    pull: Numbers
    gain: Numbers
    lag: Numbers

    refreshes: ClassVar[bool] = True

    @classmethod
    def of(cls, steps: int, share: float) -> Self:
        """A super-step of `steps` + 1 stages, for `share` of the whole time."""
        j = np.arange(2, steps + 2)
        b = np.r_[1 / 3, 1 / 3, (j * j + j - 2) / (2 * j * (j + 1))]
        length = share / _reach(steps + 1)
        mu, nu = (2 * j - 1) / j * b[j] / b[j - 1], -(j - 1) / j * b[j] / b[j - 2]
        # The state before the second stage is u itself, so its momentum acts as a pull.
        momentum = np.where(j > 2, -nu, 0)
        gain = mu * length
        return cls(b[1] * length, momentum, 1 - mu + momentum, gain, gain * (1 - b[j - 1]))

    def start(self, backend: Backend, system: LinearEquation, u: Array) -> tuple[PyTree, Pair]:
        slope = backend.materialize(system.rate(u))
        y = backend.materialize(u + self.first * slope)
        return (system, u, slope), (y, y)

    def step(self, backend: Backend, constants: PyTree, state: Pair, k: Index) -> Pair:
        (system, u, slope), (y, before) = constants, state
        change = self.momentum[k] * (y - before) + self.pull[k] * (u - y)
        change += self.gain[k] * system.rate(y) - self.lag[k] * slope
        return backend.materialize(y + change), y


def _reach(stages: int) -> float:
    """The longest stable super-step, in explicit steps."""
    return (stages * stages + stages - 2) / 4


def rkl2_length(explicit_steps: float) -> int:
    """The `steps` of a super-step that is as long as so many explicit steps."""
    stages = max(math.ceil(math.sqrt(2.25 + 4 * explicit_steps) - 0.5), 2)
    undamped = stages % 2 == 0 and explicit_steps > _EVEN_MARGIN * _reach(stages)
    return stages + undamped - 1
