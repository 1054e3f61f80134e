"""Second-order super-steps: the Runge-Kutta-Legendre method of Meyer, Balsara and Aslam (2014).

A cycle of length H has s stages, y[0] = u to y[s]. With w = 4 / (s² + s − 2), b[0] = b[1] = 1/3 and
b[j] = (j² + j − 2) / (2j (j + 1)), we carry each stage as z[j] = (y[j] − u) / b[j]. A small change
keeps its digits in z, where it would be rounded away in y. And z obeys Legendre's own recurrence:

    z[0] = 0,    z[1] = w H f(u, 0)
    z[j] = z[j−1] + (j − 1)/j · (z[j−1] − z[j−2])
           + (2j − 1)/j · w H · (f(y[j−1], c[j−1] H) − (1 − b[j−1]) f(u, 0)) / b[j−1]

Stage j approximates the solution at the time c[j] H, with c[j] = b[j] w j (j + 1) / 2.
`steppers/explicit.py` makes this a step of `simulate`, with an error estimate and a gradient.
"""

import functools
import math
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._core.pytree import pytree, replaced
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import Equation, EquationBounds
from fedjax._time.kernels import LOOSE_BOUNDS, MAX_CYCLE_STEPS, Kernel
from fedjax._time.recurrence import momentum_step
from fedjax._time.scheme import Pair, Scheme

Number = TypeVar("Number", int, Array)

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
    stages = [stages_for(share * time / bounds.tau_max) for share in shares]
    if (steps := stages[-1] - 1) > MAX_CYCLE_STEPS:
        raise ValueError(
            f"time={time:g} in {cycles:,} cycles needs {steps:.4g} steps in the last, and "
            f"the limit is {MAX_CYCLE_STEPS:,}. Use more cycles or a shorter time. {LOOSE_BOUNDS}"
        )
    return [Rkl2.with_stages(s, share) for s, share in zip(stages, shares, strict=True)]


class Constants(NamedTuple):
    equation: Equation
    u: Array
    rhs_at_u: Array


@pytree
class Rkl2(Scheme[Equation, Constants, Pair]):
    """One super-step. `start` makes z[1], and each step makes the next z from the last two:

        z += momentum · (z − previous z) + gain · f(u + weight · z, time) − lag · f(u, 0)

    So for the step that makes z[j], `weight` is b[j−1] and `time` is c[j−1].
    """

    first_gain: AnyArray
    last_weight: AnyArray
    momentum: AnyArray
    gain: AnyArray
    lag: AnyArray
    weight: AnyArray
    time: AnyArray

    rebuilds_operator: ClassVar[bool] = True
    distorts_derivatives: ClassVar[bool] = True  # A cycle only halves the high frequencies.

    @classmethod
    def with_stages(cls, stages: int, share: float = 1.0) -> Self:
        """A super-step for H = `share` of the whole time."""
        whole = cls._for_whole_time(stages)
        scaled = {name: share * getattr(whole, name) for name in ("first_gain", "gain", "lag")}
        return replaced(whole, **scaled)

    @classmethod
    @functools.lru_cache(maxsize=256)  # A series has many cycles, but few counts of stages.
    def _for_whole_time(cls, stages: int) -> Self:
        j, w = np.arange(2, stages + 1), 1 / longest_stable(stages)
        b = np.r_[1 / 3, 1 / 3, (j * j + j - 2) / (2 * j * (j + 1))]
        gain = (2 * j - 1) / j * w / b[j - 1]
        # For j = 2, z[1] − z[0] is w H f(u), so the momentum's share goes to the lag. The steps of
        # padding, which overwrite z[0], then cannot disturb it.
        momentum = np.where(j > 2, (j - 1) / j, 0)
        lag = gain * (1 - b[j - 1]) - np.where(j > 2, 0, w / 2)
        time = b[j - 1] * w * j * (j - 1) / 2
        return cls(np.asarray(w), b[-1], momentum, gain, lag, weight=b[j - 1], time=time)

    def start(self, backend: Backend, equation: Equation, u: Array) -> tuple[Constants, Pair]:
        rhs_at_u = backend.materialize(equation.rhs(u, 0.0))
        z = backend.materialize(rhs_at_u * self.first_gain)
        return Constants(equation, u, rhs_at_u), Pair(z, z)

    def stage(self, backend: Backend, u: Array, state: Pair, k: Index) -> Array:
        """The y at which step k takes the right-hand side."""
        return backend.materialize(u + self.weight[k] * state.latest)

    def step(self, backend: Backend, constants: Constants, state: Pair, k: Index) -> Pair:
        y = self.stage(backend, constants.u, state, k)
        return self.step_from_stage(backend, constants, state, y, k)

    def step_from_stage(
        self, backend: Backend, constants: Constants, state: Pair, y: Array, k: Index
    ) -> Pair:
        rhs = constants.equation.rhs(y, self.time[k])
        force = self.gain[k] * rhs - self.lag[k] * constants.rhs_at_u
        return momentum_step(backend, state, self.momentum[k], force)

    def result(self, u: Array, state: Pair) -> Array:
        return u + self.last_weight * state.latest


def longest_stable(stages: Number) -> Number | float:
    """1 / w: the longest stable super-step, in units of tau_max."""
    return (stages * stages + stages - 2) / 4


def stages_for(length: float) -> int:
    """The fewest stages of a super-step whose `length` is given in units of tau_max."""
    length = min(length, 1e300)  # Far beyond the limit, but finite.
    stages = max(math.ceil(math.sqrt(2.25 + 4 * length) - 0.5), 2)
    undamped = stages % 2 == 0 and length > _EVEN_MARGIN * longest_stable(stages)
    return stages + undamped
