"""The one loop: cycles of explicit steps, for any schedule, operator and model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._base.autodiff import shortcut
from fedjax._base.operator import Loop, Operator, System
from fedjax._base.pytree import pytree
from fedjax._time.checkpoint import checkpointed_loop, plain_loop
from fedjax._time.reversal import reversible_cycle
from fedjax._time.schedule import Plan, cycle_time


class Flow:
    """An equation whose operator depends on the state. Subclasses are pytrees."""

    def system(self, u: Array) -> System:
        """The linear equation that holds while the model is frozen at `u`."""
        raise NotImplementedError

    def refreshed(self, u: Array) -> System:
        """The nonlinear equation itself, for states like `u`: its operator is not linear."""
        return System(_Refreshed(self))


@pytree
class _Refreshed(Operator):
    flow: Flow

    def __call__(self, v: Array) -> Array:
        return self.flow.system(v).rate(v)


def integrate(equation: System | Flow, u: Array, time: Array, plan: Plan) -> Array:
    """Advance `u` by `time`, which broadcasts against it and which `plan` must reach."""
    period = time / plan.cycles
    fast: Callable[..., Array]
    lean: Callable[..., Array]
    if isinstance(equation, System):  # With a fixed operator, FSI is the box cycle.
        fast, lean, equation = _fed, _lean_fed, equation.scaled(period)
    elif plan.method == "fed":
        fast, lean, equation = _nonlinear_fed, _lean_nonlinear_fed, _Timed(equation, period)
    else:
        fast, lean, equation = _fsi, _lean_fsi, equation.refreshed(u).scaled(period)
    run: Callable[..., Array] = functools.partial(fast, plan=plan)
    if plan.derivative == "reversed":
        run = shortcut(run, functools.partial(lean, plan=plan))
    return run(equation, u)


@pytree
class _Timed(Flow):
    flow: Flow
    period: Array

    def system(self, u: Array) -> System:
        return self.flow.system(u).scaled(self.period)


# Below, each cycle takes unit time. A `_lean` function is its namesake in little memory.


def _fed_step(plan: Plan, operator: Operator, source: Any, u: Array, index: Any) -> Array:
    fractions = plan.fractions()[:1] if plan.kernel == "binomial" else plan.fractions()
    fraction = jnp.asarray(fractions, u.dtype)[index % len(fractions)]
    return u + fraction * System(operator, source).rate(u)


def _fed(system: Any, u: Array, plan: Plan) -> Array:
    loop = Loop(functools.partial(_fed_step, plan), plan.steps * plan.cycles)
    return system.operator.iterate(loop, u, system.source)


def _lean_fed(system: Any, u: Array, plan: Plan) -> Array:
    if plan.kernel == "binomial":  # It damps too hard to be undone.
        step = functools.partial(_fed_step, plan, *system)
        return checkpointed_loop(step, u, plan.steps * plan.cycles)
    return checkpointed_loop(lambda u, _: reversible_cycle(system, u, plan), u, plan.cycles)


def _nonlinear_fed(flow: Any, u: Array, plan: Plan) -> Array:
    single = dataclasses.replace(plan, cycles=1)
    return plain_loop(lambda u, _: _fed(flow.system(u), u, single), u, plan.cycles)


def _lean_nonlinear_fed(flow: Any, u: Array, plan: Plan) -> Array:
    single = dataclasses.replace(plan, cycles=1)
    return checkpointed_loop(lambda u, _: _lean_fed(flow.system(u), u, single), u, plan.cycles)


def _fsi_step(plan: Plan, operator: Operator, source: Any, pair: Any, index: Any) -> Any:
    u, previous = pair
    k = jnp.asarray(index % plan.steps, u.dtype)
    alpha = (4 * k + 2) / (2 * k + 3)
    momentum = jnp.where(k == 0, 0, alpha - 1)  # Each cycle starts from rest.
    step = alpha / float(cycle_time(plan.steps, tau_max=1))
    return u + (momentum * (u - previous) + step * System(operator, source).rate(u)), u


def _fsi(system: Any, u: Array, plan: Plan) -> Array:
    loop = Loop(functools.partial(_fsi_step, plan), plan.steps * plan.cycles)
    return system.operator.iterate(loop, (u, u), system.source)[0]


def _lean_fsi(system: Any, u: Array, plan: Plan) -> Array:
    step = functools.partial(_fsi_step, plan, *system)
    return checkpointed_loop(step, (u, u), plan.steps * plan.cycles)[0]
