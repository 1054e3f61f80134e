"""A linearly implicit stepper for one spatial axis: ROS34PW2 of Rang and Angermann (2005).

With K(y, c) = H f(y, t + c H), and a matrix J near the Jacobian of K, its four stages solve

    (I − γ J) U[i] = γ (K(u + Σⱼ a[i,j] U[j], time[i]) + Σⱼ c[i,j] U[j] + d[i] D),            (1)

where D is the change of K over the step at a fixed u. The step adds Σ m[i] U[i] to u. It is of
third order and L-stable. Other weights give second order, and their difference estimates the error.

This is a *W-method*: its order holds for any J and D, which only need to be near enough for
stability. That has two uses. J may be tridiagonal even if the user's source couples distant cells.
And a derivative may treat J as a constant, so that it needs no second derivative of the user's
functions. It is then this same method, applied to the derivative's own equation.

**The gradient** takes the stages from last to first. With Ū[i] = m[i] ū at the outset,

    R̄ = γ (I − γ J)⁻ᵀ Ū[i]       (ȳ, θ̄) = (∂K)ᵀ R̄       Ū[j] += a[i,j] ȳ + c[i,j] R̄            (2)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._backend.backend import Backend
from fedjax._core.arrays import sum_of
from fedjax._core.types import Index
from fedjax._time.steppers import banded
from fedjax._time.steppers.stepper import Attempt, Cotangents, Limits, Rate, Step, Stepper

_GAMMA = 0.435866521508459
# D is a difference quotient over this share of the step.
_DRIFT_SHARE = 0.25


class _Tableau(NamedTuple):
    """The coefficients of (1), with a row for each stage."""

    a: Array
    c: Array
    d: Array
    time: Array
    m: Array
    m_error: Array


def _tableau(dtype: np.dtype) -> _Tableau:
    """From the published coefficients, in the variables that need no product with J."""
    alpha, gamma = np.zeros((4, 4)), _GAMMA * np.eye(4)
    below = np.tril_indices(4, -1)
    alpha[below] = 0.87173304301691801, 0.84457060015369423, -0.11299064236484185, 0, 0, 1
    gamma[below] = (
        *(-0.87173304301691801, -0.90338057013044082, 0.054180672388095326),
        *(0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
    )
    third = alpha[3] + gamma[3]
    second = np.array([0.37810903145369372, -0.096042292212423178, 0.5, _GAMMA / 2])
    inverse = np.linalg.inv(gamma)
    weights = third @ inverse, (third - second) @ inverse
    columns = np.tril(alpha @ inverse, -1), np.tril(-inverse, -1), gamma.sum(1), alpha.sum(1)
    return _Tableau(*(jnp.asarray(x, dtype) for x in (*columns, *weights)))


class _Adjoint(NamedTuple):
    """The running sums of (2): ū and θ̄, then all Ū[i], and the cotangent of D."""

    bars: Cotangents
    stages: Array
    drift: Array


class Implicit(Stepper[None]):
    order, trusts_first_run, overestimate = 3, True, 0.6

    @property
    def first_goal(self) -> float:
        return 1e-3 if self.equation.has_reaction else 3e-3

    @classmethod
    def backend_for(cls, backend: Backend) -> Backend:
        return backend.for_one_axis()

    def starter(self, like: Array) -> Callable[[Array, Array], None]:
        return lambda u, t: None

    def limits(self, start: None, usual: Array) -> Limits:
        # Any step damps the frequencies that it cannot resolve, so a few short ones are enough.
        return Limits(usual / 8, jnp.full_like(usual, jnp.inf))

    def attempt(
        self,
        u: Array,
        owed: Array | None,
        start: None,
        step: Step,
        start_at: Callable[[Array], None],
    ) -> Attempt[None]:
        tableau, stages = _tableau(u.dtype), self._stages(u, step, self._factors(u, step))
        change, error = _weighted(tableau.m, stages), _weighted(tableau.m_error, stages)
        change = change if owed is None else change + owed
        noise, is_stable = jnp.ones((), u.dtype), jnp.bool_(True)
        return Attempt(u + change, change, error, noise, is_stable, jnp.int32(4), None, None)

    def advance(self, u: Array, step: Step, stages: Array) -> Array:
        return u + _weighted(_tableau(u.dtype).m, self._stages(u, step, self._factors(u, step)))

    def retake(
        self,
        rate: Rate,
        u: Array,
        stages: Array,
        bars: Cotangents,
        scratch: Array | None,
        pulls_back: Array,
    ) -> tuple[Array, Cotangents, None]:
        tableau, factors = _tableau(u.dtype), self._factors(u, rate.step)
        stages = self._stages(u, rate.step, factors)

        def undo(carry: _Adjoint, n: Index) -> _Adjoint:
            (bars, stages_bar, drift_bar), i = carry, 3 - n
            r_bar = _GAMMA * self._solve_transposed(factors, stages_bar[i])
            y = u + _weighted(tableau.a[i], stages)
            y_bar, theta_bar = rate.pull_back(y, tableau.time[i], 1.0, r_bar, bars.theta)
            stages_bar += _outer(tableau.a[i], y_bar) + _outer(tableau.c[i], r_bar)
            drift_bar += tableau.d[i] * r_bar
            return _Adjoint(Cotangents(bars.u + y_bar, theta_bar), stages_bar, drift_bar)

        start = _Adjoint(bars, _outer(tableau.m, bars.u), jnp.zeros_like(u))
        bars, _, drift_bar = self.backend.repeat(undo, start, jnp.where(pulls_back, 4, 0), 4)

        def undo_drift(bars: Cotangents, n: Index) -> Cotangents:
            end = jnp.asarray(n, u.dtype)  # 0 for the quotient's earlier end, and 1 for its later.
            share, gain = end * _DRIFT_SHARE, (2 * end - 1) / _DRIFT_SHARE
            u_bar, theta_bar = rate.pull_back(u, share, gain, drift_bar, bars.theta)
            return Cotangents(bars.u + u_bar, theta_bar)

        if self.equation.reads_time:
            bars = self.backend.repeat(undo_drift, bars, jnp.where(pulls_back, 2, 0), 2)
        return u + _weighted(tableau.m, stages), bars, None

    def _solve_transposed(self, factors: banded.Factors, b: Array) -> Array:
        (line,) = jax.linear_transpose(self._from_line, self._to_line(b))(b)
        return jax.linear_transpose(self._to_line, b)(factors.solve_transposed(line))[0]

    def _scaled_rhs(self, y: Array, step: Step, share: ArrayLike) -> Array:
        """K(y, share)."""
        return step.length * self.equation.rhs(y, step.time_at(share))

    def _stages(self, u: Array, step: Step, factors: banded.Factors) -> Array:
        """All U[i] of (1), stacked."""
        drift = jnp.zeros_like(u)
        if self.equation.reads_time:
            shares = jnp.array([0, _DRIFT_SHARE], u.dtype)
            before, after = jax.vmap(lambda share: self._scaled_rhs(u, step, share))(shares)
            drift = (after - before) / _DRIFT_SHARE

        def add_stage(stages: Array, row: tuple[Array, _Tableau]) -> tuple[Array, None]:
            i, row_of = row
            rhs = self._scaled_rhs(u + _weighted(row_of.a, stages), step, row_of.time)
            b = _GAMMA * (rhs + _weighted(row_of.c, stages) + row_of.d * drift)
            stage = self._from_line(factors.solve(self._to_line(b)))
            return lax.dynamic_update_index_in_dim(stages, stage, i, 0), None

        blank = jnp.zeros_like(u, shape=(4, *u.shape))
        return lax.scan(add_stage, blank, (jnp.arange(4), _tableau(u.dtype)))[0]

    def _factors(self, u: Array, step: Step) -> banded.Factors:
        """Those of I − γ J. They have no derivative."""
        equation, u, step = lax.stop_gradient((self.equation, u, step))

        def jacobian(line: Array) -> Array:
            v = self._from_line(line)
            _, product = jax.jvp(lambda u: equation.rhs(u, step.time_at(0.0)), (u,), (v,))
            return self._to_line(_GAMMA * step.length * product)

        return banded.factorise(jacobian, self._to_line(u))

    def _to_line(self, u: Array) -> Array:
        """A state in the form that `banded.py` takes."""
        u = u if self.packing.channels_last else u.T
        return banded.fold(u) if self.packing.periodic[0] else u

    def _from_line(self, line: Array) -> Array:
        u = banded.unfold(line, self.packing.shape[0]) if self.packing.periodic[0] else line
        return u if self.packing.channels_last else u.T


def _weighted(weights: Array, stages: Array) -> Array:
    return sum_of(weights[i] * stages[i] for i in range(4))


def _outer(weights: Array, u: Array) -> Array:
    return weights[:, None, None] * u[None]
