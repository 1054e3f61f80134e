"""The three-term recurrence, or steps with momentum. Unlike plain steps, these can be undone.

    p[−1] = p[0] = u
    p[k+1] = p[k] + m[k] · (p[k] − p[k−1]) + gain[k] · f(p[k])        for k = 0 … n − 1

It has three uses. With f rebuilt at every step, it is FSI. With a fixed f, it equals a FED cycle,
whose gradient `reversal.py` gets by running it backwards. And its iterates make the Chebyshev sum.
"""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry
from fedjax._core.pytree import pytree
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import LinearEquation
from fedjax._time.kernels import Kernel, unit_cycle_time
from fedjax._time.scheme import Pair, Scheme


@pytree
class Recurrence(Scheme[LinearEquation, LinearEquation, Pair]):
    """The recurrence, whose result is Σ c[k] · p[k]. Here only c[n] = 1 is not zero.

    Attributes:
        friction: 1 − m[k]. It is stored in place of the momentum so that padding is all zeros.
        gain: The factor of f.
        gradient_weight: gain[k] / μ[k], where μ[k] = m[0] ⋯ m[k]. See `reversal.py`.
        result_weight: c[k+1] · μ[k]. See there too.
    """

    friction: AnyArray
    gain: AnyArray
    gradient_weight: AnyArray
    result_weight: AnyArray

    rebuilds_operator: ClassVar[bool] = True

    @classmethod
    def like_fed(cls, steps: int, share: float, kernel: Kernel = "box") -> Self:
        """The recurrence that equals a FED cycle, for `share` of the whole time.

        With h = share / unit_cycle_time, the coefficients are:

            box            m[k] = (2k − 1) / (2k + 3)    gain[k] = h (4k + 2) / (2k + 3)
            max_variance   m[k] = 1                      gain[k] = 2h, but gain[0] = h

        The first step starts from rest, so m[0] has no effect. We take it as 1.
        """
        k, h = np.arange(steps), share / unit_cycle_time(steps, kernel)
        if kernel == "box":
            friction, gain = np.where(k, 4 / (2 * k + 3), 0), h * (4 * k + 2) / (2 * k + 3)
        else:
            friction, gain = np.zeros(steps), np.where(k, 2 * h, h)
        mu = np.cumprod(1 - friction)
        return cls(friction, gain, gradient_weight=gain / mu, result_weight=mu * (k == steps - 1))

    @property
    def weight_of_u(self) -> AnyArray | None:
        """c[0] if the result is a sum over all iterates, and None if it is the last one alone."""
        return None

    def start(
        self, backend: Backend, equation: LinearEquation, u: Array
    ) -> tuple[LinearEquation, Pair]:
        return equation, Pair(u, u)

    def step(self, backend: Backend, equation: LinearEquation, p: Pair, k: Index) -> Pair:
        force = self.gain[k] * equation.rhs(p.latest)
        return momentum_step(backend, p, 1 - self.friction[k], force)

    def sweep(
        self, backend: Backend, equation: LinearEquation, u: Array, padding: Index
    ) -> tuple[Array, Pair]:
        loop = self.loop(backend, equation, padding)
        last = backend.run_loop(loop, equation, Carry(Pair(u, u))).state
        return last.latest, last


def momentum_step(backend: Backend, x: Pair, momentum: AnyArray, force: Array) -> Pair:
    """One step of any such recurrence, forwards or backwards."""
    following = x.latest + (momentum * (x.latest - x.previous) + force)
    return Pair(backend.materialize(following), x.latest)
