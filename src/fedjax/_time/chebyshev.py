"""The heat kernel to a tolerance: exp(A) = Σ cₖ Tₖ(I + 2A/ρ), with cₖ = 2 e^(−ρ/2) Iₖ(ρ/2).

The Chebyshev polynomials Tₖ are the states of the maximum-variance recurrence. So one sweep with
a running sum gives the series, and it still runs backwards. A source needs no more than that.
"""

import functools
import math
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree
from fedjax._core.types import Index, Numbers
from fedjax._equation.equation import LinearEquation
from fedjax._time.recurrence import Pair, Recurrence
from fedjax._time.reversal import reversible

# A longer sweep carries the latest change in place of the state before: slower, but it rounds less.
_MAX_PLAIN_STEPS = 120
_LEAST_RADIUS = 1e-6


@pytree
class Chebyshev(Recurrence):
    """The result is `first` · u + Σ drive[k] · p[k+1]."""

    first: Numbers

    refreshes: ClassVar[bool] = False

    @classmethod
    def series(cls, steps: int, radius: float, share: float) -> Self:
        """For ρ(A) ≤ `radius`. The dropped coefficients go to c₀, which keeps the mean."""
        radius = max(share * radius, _LEAST_RADIUS)
        drive = _coefficients(radius)[1 : steps + 1]
        gain = np.where(np.arange(steps), 4, 2) * share / radius
        return cls(np.zeros(steps), gain, gain, drive, 1 - drive.sum())

    @property
    def own_share(self) -> Numbers:
        return self.first

    @property
    def reversal(self) -> Self:
        return self

    def sweep(
        self, backend: Backend, system: LinearEquation, u: Array, idle: Index
    ) -> tuple[Array, Pair]:
        def by_change(system: LinearEquation, state: Pair, k: Index) -> Pair:
            change = backend.materialize(state[1] + self.gain[k] * system.rate(state[0]))
            return backend.materialize(state[0] + change), change

        def pair(state: Pair) -> Pair:
            return state if self.steps <= _MAX_PLAIN_STEPS else (state[0], state[0] - state[1])

        def tally(_: LinearEquation, state: Pair, k: Index, depth: int) -> Array:
            return sum_of([self.drive[k - age] * pair(state)[age] for age in range(depth)])

        loop, start = self.loop(backend, system, idle)._replace(tally=tally), (u, u)
        if self.steps > _MAX_PLAIN_STEPS:
            loop, start = loop._replace(step=by_change), (u, 0 * u)
        last, total = backend.loop(loop, system, (start, self.first * u))
        return total, pair(last)

    def run(self, backend: Backend, system: LinearEquation, u: Array, idle: Index) -> Array:
        return self.sweep(backend, system, u, idle)[0]

    def lean(
        self, backend: Backend, system: LinearEquation, u: Array, idle: Index, last: PyTree
    ) -> Array:
        return reversible((self, self), backend, system, u, idle, last)


def sweep_shares(radius: float, rounding: float) -> list[float]:
    """The shares of the time for each sweep, where `rounding` is ε / tolerance.

    High frequencies never fade within a sweep, and their rounding drives the mean by about
    ε ρ^¾ / 5. So before a long sweep, one with an eighth of its steps smooths them away.
    """
    ends = [1.0]
    while rounding * (ends[0] * radius) ** 0.75 > 2:
        ends.insert(0, ends[0] / 64)
    return np.diff(ends, prepend=0).tolist()


def series_length(radius: float, error: float, forced: bool) -> int:
    """The fewest steps that stay within `error` · ‖u‖, and if `forced`, `error` · ‖source‖ / ρ."""
    radius = max(radius, _LEAST_RADIUS)
    coefficients = _coefficients(radius)
    # A dropped term is off by cₖ (1 − Tₖ): at most 2 cₖ, or 2 k² cₖ / ρ once it is divided by A.
    bounds = 2 * coefficients * (np.arange(len(coefficients)) ** 2 if forced else 1)
    tails = np.cumsum(bounds[::-1])[::-1]
    # A short time must get its small change right, or its derivative would be wrong.
    return max(int(np.count_nonzero(tails > error * min(radius, 1))) - 1, 1)


@functools.lru_cache(maxsize=256)
def _coefficients(radius: float) -> np.ndarray:
    """By Miller's backward recurrence for Iₖ / Iₖ₋₁, which keeps even the least of them exact."""
    ratios, ratio = np.ones(int(10 * math.sqrt(radius)) + 40), 0.0
    for k in range(len(ratios) - 1, 0, -1):
        ratios[k] = ratio = 1 / (4 * k / radius + ratio)
    coefficients = np.cumprod(ratios) * np.where(np.arange(len(ratios)), 2, 1)
    return coefficients / coefficients.sum()
