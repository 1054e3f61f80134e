"""The gradient of one RKL2 cycle, from its stored stages.

A reaction need not be reversible, so unlike `reversal.py` this does not undo any step. Step k of
`rkl2.py` takes z[k] to z[k+1], with y[k] = u + weight[k] z[k] and f₀ = f(u, 0):

    z[k+1] = z[k] + momentum[k] (z[k] − z[k−1]) + gain[k] f(y[k]) − lag[k] f₀

Let λ[k] be the cotangent of z[k], and let (∂f)ᵀ pull gain[k] λ[k+1] back to ȳ[k] and to θ̄[k], where
θ are the equation's arrays. Then, from the last step to the first,

    λ[k] = (1 + momentum[k]) λ[k+1] − momentum[k+1] λ[k+2] + weight[k] ȳ[k]                    (1)
    ū += ȳ[k]        θ̄ += θ̄[k]        f̄₀ −= lag[k] λ[k+1]                                      (2)

The first z is first_gain · f₀, so f̄₀ gains first_gain · λ[0], and is pulled back last of all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry, Loop
from fedjax._core.types import Index
from fedjax._equation.equation import Rescaled
from fedjax._time.scheme import Pair
from fedjax._time.schemes.rkl2 import Constants, Rkl2


class _Sums(NamedTuple):
    """The running sums of (2)."""

    u: Array
    theta: list[Array]
    rhs_at_u: Array


class StoredCycle(NamedTuple):
    """A cycle that starts from `u`, for the equation `equation_of(theta)`."""

    backend: Backend
    scheme: Rkl2
    padding: Index
    equation_of: Callable[[list[Array]], Rescaled]
    theta: list[Array]
    u: Array

    def run(self, stages: Array) -> tuple[Array, Array]:
        """The result, and `stages` with each y[k] written into it. What it held must be finite."""
        backend, scheme = self.backend, self.scheme

        def step(constants: Constants, state: tuple[Pair, Array], k: Index) -> tuple[Pair, Array]:
            z, stages = state
            y = scheme.stage(backend, constants.u, z, k)
            stages = lax.dynamic_update_index_in_dim(stages, y, k, 0)
            return scheme.step_from_stage(backend, constants, z, y, k), stages

        constants, z = scheme.start(backend, self.equation_of(self.theta), self.u)
        loop = Loop(step, scheme.steps, active=(self.padding, scheme.steps))
        z, stages = backend.run_loop(loop, constants, Carry((z, stages))).state
        return scheme.result(self.u, z), stages

    def pull_back(
        self, stages: Array, result_bar: Array, theta_bar: list[Array]
    ) -> tuple[Array, list[Array]]:
        """ū, and `theta_bar` with this cycle's share added."""
        backend, scheme, n = self.backend, self.scheme, self.scheme.steps
        next_momentum = jnp.pad(scheme.momentum[1:], (0, 1))

        def through_rhs(
            y: Array, t: Array | float, gain: Array | float, cotangent: Array
        ) -> tuple[list[Array], Array]:
            """θ̄ and ȳ for gain · f(y, t), where f is the step's duration times u'.

            Autodiff would scale the cotangent first, and write that to memory for the stencil to
            read. Scaling the results instead costs no kernel of its own.
            """
            duration, to_duration = jax.vjp(lambda x: self.equation_of(x).duration, self.theta)
            slope, pullback = jax.vjp(lambda x, y: self.equation_of(x).rate(y, t), self.theta, y)
            scale = gain * duration
            if jax.sharding.get_abstract_mesh().manual_axes:
                # In `shard_map`, θ̄ may be a sum over devices, each with a scale of its own.
                theta_bar, y_bar = pullback(scale * cotangent)
            else:
                bars = backend.with_sums_apart(pullback, cotangent)
                theta_bar, y_bar = jax.tree.map(lambda x: scale.astype(x.dtype) * x, bars)
            # Unless the times are differentiated, the compiler drops this sum.
            (by_duration,) = to_duration(gain * jnp.sum(slope * cotangent))
            return jax.tree.map(jnp.add, theta_bar, by_duration), y_bar

        def step(_: None, state: tuple[Pair, _Sums], iteration: Index) -> tuple[Pair, _Sums]:
            (latest, later), sums = state
            k = n - 1 - iteration
            y = backend.materialize(lax.dynamic_index_in_dim(stages, k, keepdims=False))
            theta_bar, y_bar = through_rhs(y, scheme.time[k], scheme.gain[k], latest)
            y_bar = backend.materialize(y_bar)
            change = scheme.momentum[k] * latest - next_momentum[k] * later
            earlier = backend.materialize(latest + (change + scheme.weight[k] * y_bar))
            terms = _Sums(y_bar, theta_bar, -scheme.lag[k] * latest)
            return Pair(earlier, latest), jax.tree.map(jnp.add, sums, terms)

        zero = jnp.zeros_like(result_bar)
        last = Pair(backend.materialize(result_bar * scheme.last_weight), zero)
        loop = Loop(step, n, active=(0, n - self.padding))
        start = Carry((last, _Sums(result_bar, theta_bar, zero)))
        first, sums = backend.run_loop(loop, None, start).state
        rhs_bar = backend.materialize(sums.rhs_at_u + scheme.first_gain * first.latest)
        theta_bar, u_bar = through_rhs(self.u, 0.0, 1.0, rhs_bar)
        return sums.u + u_bar, jax.tree.map(jnp.add, sums.theta, theta_bar)
