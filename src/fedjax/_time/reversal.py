"""A cycle whose gradient takes constant memory, because the cycle can run backwards.

The box and maximum-variance cycles equal the leapfrog recurrence

    p[k+1] = 2 p[k] − p[k−1] + 2h (A p[k] + mass[k] · source),    p[0] = u,

with result p[n] / mass[n]. It is symmetric in time: with its last two states swapped, the
same step retraces all the others. The adjoint q follows the same recurrence.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._base.autodiff import with_gradient
from fedjax._base.operator import Loop, Operator, System
from fedjax._time.schedule import Plan, cycle_time


def reversible_cycle(system: System, u: Array, plan: Plan) -> Array:
    """One cycle of unit time."""
    leapfrog = _Leapfrog(plan.steps, plan.kernel == "box")
    spread = jax.tree.map(lambda source: source + jnp.zeros_like(u), system.source)
    system = System(system.operator.spread(u), spread).scaled(leapfrog.gain(plan, u))
    cycle = with_gradient(lambda *a: leapfrog.forward(*a)[0], leapfrog.forward, leapfrog.backward)
    return cycle(u, system)


def _steady_part(system: System, v: Array) -> Array | float:
    return system.operator.steady_part(v) if system.source is None else 0.0


def _leap(current: Array, previous: Array, force: Array) -> tuple[Array, Array]:
    return current + ((current - previous) + force), current


@dataclasses.dataclass(frozen=True)
class _Leapfrog:
    """The recurrence, for a system that is already scaled by 2h."""

    steps: int
    box: bool

    def gain(self, plan: Plan, u: Array) -> Array:
        return jnp.asarray(2 / cycle_time(self.steps, tau_max=1, kernel=plan.kernel), u.dtype)

    def mass(self, k: Any) -> Any:
        return 2 * k + 1 if self.box else 1

    def before_start(self, u: Array, system: System) -> Array:
        """p[−1], which is all that tells the two kernels apart."""
        return -u if self.box else u + system.rate(u) / 2

    def step(self, operator: Operator, source: Array | None, pair: Any, k: Any) -> Any:
        force = operator(pair[0])
        if source is not None:
            force += jnp.asarray(self.mass(k), source.dtype) * source
        return _leap(pair[0], pair[1], force)

    def forward(self, u: Array, system: System) -> tuple[Array, Any]:
        steady = _steady_part(system, u)
        start = u - steady, self.before_start(u - steady, system)
        last = system.operator.iterate(Loop(self.step, self.steps), start, system.source)
        return last[0] / self.mass(self.steps) + steady, last

    def step_back(self, operator: Operator, source: Array | None, state: Any, j: Array) -> Any:
        """From (p[k], p[k+1]) and (q[j], q[j−1]), with k = n − 1 − j, to the next j."""
        p, q = state
        p = self.step(operator, source, p, self.steps - 1 - j)
        return p, _leap(q[0], q[1], operator.transposed(q[0]))

    def tally(self, operator: Operator, source: Any, state: Any, j: Array, depth: int) -> Any:
        def cotangents(age: int) -> Any:
            p, q = state[0][age], state[1][age]
            mass = jnp.asarray(self.mass(self.steps - 1 - j + age), q.dtype)
            return operator.cotangent(p, q), None if source is None else mass * q

        return jax.tree.map(lambda first, *rest: sum(rest, first), *map(cotangents, range(depth)))

    def backward(self, u: Array, system: System, last: Any, cotangent: Array) -> Any:
        operator, source = system
        zeros = functools.partial(jax.tree.map, jnp.zeros_like)
        steady = _steady_part(system, cotangent)
        q = (cotangent - steady) / self.mass(self.steps), zeros(cotangent)
        carry = (last[::-1], q), zeros((operator.cotangent(u, cotangent), source))
        loop = Loop(self.step_back, self.steps, self.tally)
        (_, q), bars = operator.iterate(loop, carry, source)
        # q[n] is the cotangent of p[0], and −q[n−1] that of p[−1].
        if self.box:
            return q[0] + q[1] + steady, bars
        start = operator.cotangent(u, q[1]), None if source is None else q[1]
        bars = jax.tree.map(lambda bar, first: bar - first / 2, bars, start)
        return q[0] - q[1] - operator.transposed(q[1]) / 2 + steady, bars
