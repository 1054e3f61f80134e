"""RKL2 as a stepper: each step is one cycle of `schemes/rkl2.py`, with the stages that it needs.

The coefficients of stage j depend on the number of stages s only through the factor w, which always
multiplies the step's length H. So one table with w = 1 serves every s, and s may be traced.

**The error** of a second-order step from u₀ to u₁, with the rates f₀ and f₁ at its ends, is about

    0.4 H (f₀ + f₁) − 0.8 (u₁ − u₀)                  (Sommeijer, Shampine and Verwer 1997).

f₁ is also the next step's f₀, so the estimate costs no evaluation.

**The gradient** stores the stages, since a reaction cannot be run backwards. Row k of the table
takes z[k] to z[k+1], with y[k] = u + weight[k] z[k] and F = w H f:

    z[k+1] = z[k] + momentum[k] (z[k] − z[k−1]) + gain[k] F(y[k]) − lag[k] F₀

Let λ[k] be the cotangent of z[k], and let (∂F)ᵀ pull gain[k] λ[k+1] back to ȳ[k] and to θ̄[k]. Then,
from the last row to the first,

    λ[k] = (1 + momentum[k]) λ[k+1] − momentum[k+1] λ[k+2] + weight[k] ȳ[k]                    (1)
    ū += ȳ[k]        θ̄ += θ̄[k]        F̄₀ −= lag[k] λ[k+1]                                      (2)

The first z is F₀, so F̄₀ gains the first λ, and is pulled back last of all.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._backend.backend import Backend
from fedjax._backend.lockstep import largest_in_batch
from fedjax._core.pytree import pytree, replaced
from fedjax._core.types import Index
from fedjax._equation.equation import Equation, FastestRates
from fedjax._time.scheme import Pair
from fedjax._time.schemes.rkl2 import Constants, Rkl2, longest_stable
from fedjax._time.steppers.stepper import Attempt, Cotangents, Limits, Rate, Step, Stepper

# A longer cycle would round too much.
MAX_STAGES = 1001
# A step is taken again if the rates at its end exceed what its stages can bear by this factor.
_OVERLOAD = 1.25


class Start(NamedTuple):
    """f₀, and the rates that the stages must keep stable."""

    rhs: Array
    rates: FastestRates


class Explicit(Stepper[Start]):
    order, trusts_first_run, overestimate = 2, False, 1.15

    @property
    def first_goal(self) -> float:
        return 2e-3 if self.equation.has_reaction else 0.015  # Diffusion alone forgets its errors.

    def starter(self, like: Array) -> Callable[[Array, Array], Start]:
        fastest_rates = self.equation.rate_estimator(like)

        def start(u: Array, t: Array) -> Start:
            return Start(self.backend.materialize(self.equation.rhs(u, t)), fastest_rates(u, t))

        return start

    def limits(self, start: Start, usual: Array) -> Limits:
        # A long cycle only halves the frequencies that it cannot resolve. So a run starts at the
        # scale of a plain explicit step. A reaction's rate is only an estimate, and limits nothing.
        tau_max = 2 / jnp.maximum(start.rates.diffusion, jnp.finfo(usual.dtype).eps / usual)
        return Limits(2 * tau_max, longest_stable(MAX_STAGES) * tau_max)

    def attempt(
        self,
        u: Array,
        owed: Array | None,
        start: Start,
        step: Step,
        start_at: Callable[[Array], Start],
    ) -> Attempt[Start]:
        stages = _stages_for(step.length * start.rates.total)
        change = _Cycle(self.backend, self.equation, step, stages).change(u, start.rhs)
        change = change if owed is None else change + owed
        u = self.backend.materialize(u + change)
        end = start_at(u)
        error = 0.4 * step.length * (start.rhs + end.rhs) - 0.8 * change

        load = step.length * end.rates.total / 2 / longest_stable(stages.astype(u.dtype))
        is_stable = (load <= _OVERLOAD) | (stages == MAX_STAGES)
        # A rate that has grown will do so again. But an unstable step's end may be far off.
        grown = jnp.fmin(end.rates.total, 4 * start.rates.total)
        rates = start.rates._replace(total=jnp.maximum(start.rates.total, grown))
        noise = 1 + step.length * start.rates.diffusion
        return Attempt(u, change, error, noise, is_stable, stages, end, start._replace(rates=rates))

    def advance(self, u: Array, step: Step, stages: Array) -> Array:
        rhs = self.backend.materialize(self.equation.rhs(u, step.time_at(0.0)))
        change = _Cycle(self.backend, self.equation, step, stages).change(u, rhs)
        return self.backend.materialize(u + change)

    def scratch(self, like: Array, stages: int) -> Array:
        return jnp.zeros_like(like, shape=(stages + stages % 2, *like.shape))

    def retake(
        self,
        rate: Rate,
        u: Array,
        stages: Array,
        bars: Cotangents,
        scratch: Array | None,
        pulls_back: Array,
    ) -> tuple[Array, Cotangents, Array]:
        assert scratch is not None
        cycle = _Cycle(self.backend, self.equation, rate.step, stages)
        return cycle.retake(rate, u, bars, scratch, pulls_back)


def _stages_for(stiffness: Array) -> Array:
    """The fewest stages that are stable for H ρ = `stiffness`. Only odd numbers damp every mode."""
    least = jnp.sqrt(2.25 + 2 * stiffness) - 0.5  # It solves (s² + s − 2) / 4 = H ρ / 2.
    least = jnp.clip(jnp.where(least > 0, least, 0), 3, MAX_STAGES)  # NaN fails anyway.
    return jnp.ceil(least).astype(jnp.int32) | 1


@functools.cache
def _table(dtype: np.dtype) -> Rkl2:
    """Row k makes the stage j = k + 1, for w = 1. Row 0 changes nothing."""
    scheme, w = Rkl2.with_stages(MAX_STAGES + 2), 1 / longest_stable(MAX_STAGES + 2)
    scheme = replaced(scheme, gain=scheme.gain / w, lag=scheme.lag / w, time=scheme.time / w)
    return jax.tree.map(lambda column: np.r_[0, column].astype(dtype), scheme)


@pytree
class _Scaled(Equation):
    """F = w H f, whose time counts in units of w H from the start of the step."""

    equation: Equation
    step: Step
    w: Array

    def rhs(self, u: Array, t: ArrayLike = 0.0) -> Array:
        return self.w * self.step.length * self.equation.rhs(u, self.step.time_at(t * self.w))


class _Adjoint(NamedTuple):
    """The latest two λ of (1), and the running sums of (2)."""

    z: Pair
    bars: Cotangents
    first_rhs: Array


@dataclasses.dataclass(frozen=True)
class _Cycle:
    """The stages of one step. In a batch, a sample that needs fewer than others starts later."""

    backend: Backend
    equation: Equation
    step: Step
    stages: Array

    @functools.cached_property
    def table(self) -> Rkl2:
        return jax.tree.map(jnp.asarray, _table(self.step.length.dtype))

    @property
    def w(self) -> Array:
        return jnp.reciprocal(longest_stable(self.stages.astype(self.step.length.dtype)))

    @property
    def last_weight(self) -> Array:
        return self.table.weight[self.stages]

    def rows(self) -> tuple[Array, Callable[[Index], Array]]:
        """The number of iterations, which is even, and the table's row for each."""
        count = largest_in_batch(self.stages) - 1
        return count, lambda iteration: jnp.maximum(iteration + self.stages - count, 0)

    def constants(self, u: Array, rhs: Array) -> Constants:
        first = self.backend.materialize(self.w * self.step.length * rhs)
        return Constants(_Scaled(self.equation, self.step, self.w), u, first)

    def change(self, u: Array, rhs: Array) -> Array:
        """What the step adds to `u`, where the rate of change is `rhs`."""
        table, constants, (count, row) = self.table, self.constants(u, rhs), self.rows()

        def stage(z: Pair, iteration: Index) -> Pair:
            return table.step(self.backend, constants, z, row(iteration))

        z = Pair(constants.rhs_at_u, constants.rhs_at_u)
        return self.last_weight * self.backend.repeat_pairs(stage, z, count, MAX_STAGES).latest

    def retake(
        self, rate: Rate, u: Array, bars: Cotangents, stored: Array, pulls_back: Array
    ) -> tuple[Array, Cotangents, Array]:
        """`stored` holds the latest y[k]. If they do not all fit, the cycle runs several times."""
        backend, table, w, room = self.backend, self.table, self.w, len(stored)
        constants = self.constants(u, self.equation.rhs(u, self.step.time_at(0.0)))
        count, row = self.rows()

        def store(carry: tuple[Pair, Array], iteration: Index) -> tuple[Pair, Array]:
            (z, stored), k = carry, row(iteration)
            y = table.stage(backend, u, z, k)
            place = jnp.where(pulls_back, iteration % room, 0)  # One place stays in the cache.
            stored = lax.dynamic_update_index_in_dim(stored, y, place, 0)
            return table.step_from_stage(backend, constants, z, y, k), stored

        def undo(stored: Array, adjoint: _Adjoint, iteration: Index) -> _Adjoint:
            (latest, later), k = adjoint.z, row(iteration)
            y = backend.materialize(lax.dynamic_index_in_dim(stored, iteration % room, 0, False))
            y_bar, theta_bar = rate.pull_back(
                y, w * table.time[k], w * table.gain[k], latest, adjoint.bars.theta
            )
            y_bar = backend.materialize(y_bar)
            change = table.momentum[k] * latest - table.momentum[k + 1] * later
            earlier = backend.materialize(latest + (change + table.weight[k] * y_bar))
            bars = Cotangents(adjoint.bars.u + y_bar, theta_bar)
            return _Adjoint(Pair(earlier, latest), bars, adjoint.first_rhs - table.lag[k] * latest)

        def run_and_undo(
            carry: tuple[Array, _Adjoint, Array], run: Index
        ) -> tuple[Array, _Adjoint, Array]:
            """Run the cycle up to the stages that are left, and undo as many as were stored."""
            (_, adjoint, stored), left = carry, count - run * room
            z = Pair(constants.rhs_at_u, constants.rhs_at_u)
            z, stored = backend.repeat_pairs(store, (z, stored), left, MAX_STAGES)
            undone = jnp.where(pulls_back, jnp.minimum(left, room), 0)
            adjoint = backend.repeat_pairs(
                lambda adjoint, n: undo(stored, adjoint, left - 1 - n), adjoint, undone, room
            )
            return z.latest, adjoint, stored

        zero = jnp.zeros_like(bars.u)
        adjoint = _Adjoint(Pair(backend.materialize(self.last_weight * bars.u), zero), bars, zero)
        runs = jnp.where(pulls_back, (count + room - 1) // room, 1)
        z, adjoint, stored = backend.repeat(run_and_undo, (zero, adjoint, stored), runs, MAX_STAGES)

        def undo_first(bars: Cotangents, _: Index) -> Cotangents:
            rhs_bar = backend.materialize(adjoint.first_rhs + adjoint.z.latest)
            u_bar, theta_bar = rate.pull_back(u, 0.0, w, rhs_bar, bars.theta)
            return Cotangents(bars.u + u_bar, theta_bar)

        return (
            u + self.last_weight * z,
            backend.repeat(undo_first, adjoint.bars, pulls_back, 1),
            stored,
        )
