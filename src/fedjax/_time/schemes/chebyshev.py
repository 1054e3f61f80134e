"""The exact solution of a linear equation, to a tolerance, as a sum of Chebyshev polynomials.

If ρ(A) ≤ radius, then B = I + 2A / radius has its eigenvalues in [−1, 1]. With z = radius / 2,

    exp(A) = Σ c[k] T_k(B),    c[k] = 2 exp(−z) I_k(z), but c[0] is half of that

where I_k is the modified Bessel function. The iterates p[k] = T_k(B) u obey

    p[k+1] = 2 B p[k] − p[k−1] = p[k] + (p[k] − p[k−1]) + (4 / radius) A p[k]

which is a `Recurrence` with momentum 1. So one sweep with a running sum gives the series, and it
can run backwards. With f(p) = A p + source in place of A p, the same sum solves the equation with a
source: that only shifts the origin to the steady state, and the c[k] add up to 1.

The c[k] fall as exp(−k² / radius), so the steps grow as √time. `_time/tolerance.py` counts them.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry, Loop
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import LinearEquation
from fedjax._time.recurrence import Recurrence
from fedjax._time.reversal import ReversibleCycle, run_reversibly
from fedjax._time.scheme import Pair

# A longer sweep carries increments, which is slower but rounds less.
_MAX_STEPS_WITH_PAIRS = 120
LEAST_RADIUS = 1e-6


class _Increment(NamedTuple):
    """p[k] and p[k] − p[k−1]. A small increment keeps its digits here, and not in a `Pair`."""

    latest: Array
    increment: Array

    def as_pair(self) -> Pair:
        return Pair(self.latest, self.latest - self.increment)


@pytree
class Chebyshev(Recurrence):
    """One sweep. As all momenta are 1, `result_weight[k]` is simply c[k+1]."""

    first_coefficient: AnyArray  # c[0]

    rebuilds_operator: ClassVar[bool] = False

    @classmethod
    def with_steps(cls, steps: int, radius: float, share: float) -> Self:
        """The first `steps` + 1 terms of exp(share · A), for ρ(A) ≤ `radius`."""
        radius = max(share * radius, LEAST_RADIUS)
        c = coefficients(radius)[1 : steps + 1]
        gain = np.where(np.arange(steps), 4, 2) * share / radius  # T_1(B) is B, and not 2B − I.
        # The dropped coefficients go to c[0]. Then all add up to 1 again, which keeps the mean.
        return cls(np.zeros(steps), gain, gain, result_weight=c, first_coefficient=1 - c.sum())

    @property
    def weight_of_u(self) -> AnyArray:
        return self.first_coefficient

    @property
    def is_reversed(self) -> bool:
        return True

    def sweep(
        self, backend: Backend, equation: LinearEquation, u: Array, padding: Index
    ) -> tuple[Array, Pair]:
        def terms(_: LinearEquation, p: Pair, k: Index, count: int) -> Array:
            """c[k+1] p[k+1], and with `count` = 2 also c[k] p[k]."""
            return sum_of([self.result_weight[k - age] * p[age] for age in range(count)])

        loop = dataclasses.replace(self.loop(backend, equation, padding), summands=terms)
        first_term = self.first_coefficient * u
        if self.steps <= _MAX_STEPS_WITH_PAIRS:
            last, total = backend.run_loop(loop, equation, Carry(Pair(u, u), first_term))
            return total, last

        def step(equation: LinearEquation, p: _Increment, k: Index) -> _Increment:
            increment = backend.materialize(p.increment + self.gain[k] * equation.rhs(p.latest))
            return _Increment(backend.materialize(p.latest + increment), increment)

        def summands(equation: LinearEquation, p: _Increment, k: Index, count: int) -> Array:
            return terms(equation, p.as_pair(), k, count)

        by_increments = Loop(step, loop.length, summands, loop.active, loop.halo)
        start = Carry(_Increment(u, 0 * u), first_term)
        end, total = backend.run_loop(by_increments, equation, start)
        return total, end.as_pair()

    def run(self, backend: Backend, equation: LinearEquation, u: Array, padding: Index) -> Array:
        result, _ = self.sweep(backend, equation, u, padding)
        return result

    def run_for_gradient(
        self,
        backend: Backend,
        equation: LinearEquation,
        u: Array,
        padding: Index,
        last: Pair | None,
    ) -> Array:
        return run_reversibly(backend, equation, u, ReversibleCycle(self, self, padding, last))


@functools.lru_cache(maxsize=256)
def coefficients(radius: float) -> np.ndarray:
    """All c[k] that float64 can tell from zero beside their sum.

    Miller's backward recurrence, I_k / I_{k−1} = 1 / (2k/z + I_{k+1} / I_k), keeps even the least
    of them accurate. Their scale follows from Σ c[k] = 1.
    """
    ratios, ratio = np.ones(int(10 * math.sqrt(radius)) + 40), 0.0
    for k in range(len(ratios) - 1, 0, -1):
        ratios[k] = ratio = 1 / (4 * k / radius + ratio)
    unscaled = np.cumprod(ratios) * np.where(np.arange(len(ratios)), 2, 1)
    return unscaled / unscaled.sum()
