"""Second-order super-steps: the Runge-Kutta-Legendre method of Meyer, Balsara and Aslam (2014).

A cycle of length H has s stages. With w = 4 / (s² + s − 2), b[0] = b[1] = 1/3,
b[j] = (j² + j − 2) / (2j (j + 1)), μ = (2j − 1)/j · b[j]/b[j−1] and ν = −(j − 1)/j · b[j]/b[j−2]:

    y[0] = u,    y[1] = u + b[1] w H f(u)
    y[j] = μ y[j−1] + ν y[j−2] + (1 − μ − ν) u + μ w H (f(y[j−1]) − (1 − b[j−1]) f(u))

We write the later stages as changes, so that zero coefficients do nothing:

    y += momentum · (y − previous y) + pull · (u − y) + gain · f(y) − lag · f(u)
"""

import functools
import math
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._core.pytree import pytree
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import EquationBounds, LinearEquation
from fedjax._time.kernels import LOOSE_BOUNDS, MAX_CYCLE_STEPS, Kernel
from fedjax._time.scheme import Pair, Scheme

MAX_GRADED_CYCLES = 4096
# At its full length, a cycle of an even number of stages leaves the highest frequency undamped.
_EVEN_MARGIN = 0.9


def rkl2_cycles(time: float, cycles: int, kernel: Kernel, bounds: EquationBounds) -> list[Scheme]:
    """Cycles that grow, since noise makes the start stiff: cycle m of M ends at (m/M)² · time."""
    if cycles > MAX_GRADED_CYCLES:
        raise ValueError(
            f"cycles={cycles:,} exceeds the limit of {MAX_GRADED_CYCLES:,} for 'rkl2'."
        )
    shares = [(2 * m + 1) / cycles**2 for m in range(cycles)]
    stages = [_stages_for(share * time / bounds.tau_max) for share in shares]
    if (steps := stages[-1] - 1) > MAX_CYCLE_STEPS:
        raise ValueError(
            f"time={time:g} in {cycles:,} cycles needs {steps:.4g} steps in the last, and "
            f"the limit is {MAX_CYCLE_STEPS:,}. Use more cycles or a shorter time. {LOOSE_BOUNDS}"
        )
    return [Rkl2.with_stages(s, share) for s, share in zip(stages, shares, strict=True)]


class _Constants(NamedTuple):
    equation: LinearEquation
    u: Array
    rhs_at_u: Array


@pytree
class Rkl2(Scheme[_Constants, Pair]):
    """One super-step. `start` makes the first stage, and each step one of the others."""

    first_gain: AnyArray
    momentum: AnyArray
    pull: AnyArray
    gain: AnyArray
    lag: AnyArray

    rebuilds_operator: ClassVar[bool] = True
    distorts_derivatives: ClassVar[bool] = True  # A cycle only halves the high frequencies.

    @classmethod
    def with_stages(cls, stages: int, share: float) -> Self:
        """A super-step for H = `share` of the whole time."""
        whole = cls._for_whole_time(stages)
        gain, lag = share * whole.gain, share * whole.lag
        return cls(share * whole.first_gain, whole.momentum, whole.pull, gain, lag)

    @classmethod
    @functools.lru_cache(maxsize=256)  # A series has many cycles, but few counts of stages.
    def _for_whole_time(cls, stages: int) -> Self:
        j = np.arange(2, stages + 1)
        b = np.r_[1 / 3, 1 / 3, (j * j + j - 2) / (2 * j * (j + 1))]
        wh = 1 / _longest_stable(stages)
        mu, nu = (2 * j - 1) / j * b[j] / b[j - 1], -(j - 1) / j * b[j] / b[j - 2]
        # For j = 2, y[j−2] is u itself, so ν goes to the pull. Then padding cannot disturb it.
        momentum = np.where(j > 2, -nu, 0)
        gain = mu * wh
        return cls(b[1] * wh, momentum, 1 - mu + momentum, gain, lag=gain * (1 - b[j - 1]))

    def start(
        self, backend: Backend, equation: LinearEquation, u: Array
    ) -> tuple[_Constants, Pair]:
        rhs_at_u = backend.materialize(equation.rhs(u))
        y = backend.materialize(u + self.first_gain * rhs_at_u)
        return _Constants(equation, u, rhs_at_u), Pair(y, y)

    def step(self, backend: Backend, constants: _Constants, state: Pair, k: Index) -> Pair:
        y = state.latest
        change = self.momentum[k] * (y - state.previous) + self.pull[k] * (constants.u - y)
        change += self.gain[k] * constants.equation.rhs(y) - self.lag[k] * constants.rhs_at_u
        return Pair(backend.materialize(y + change), y)


def _longest_stable(stages: int) -> float:
    """1 / w: the longest stable super-step, in units of tau_max."""
    return (stages * stages + stages - 2) / 4


def _stages_for(length: float) -> int:
    """The fewest stages of a super-step whose `length` is given in units of tau_max."""
    length = min(length, 1e300)  # Far beyond the limit, but finite.
    stages = max(math.ceil(math.sqrt(2.25 + 4 * length) - 0.5), 2)
    undamped = stages % 2 == 0 and length > _EVEN_MARGIN * _longest_stable(stages)
    return stages + undamped
