"""Solves B(x) x = b(x), by Fast Jacobi cycles that each rebuild the system.

Such an iteration can creep: its residual is small and each cycle moves x very little, yet a long
way is left. So a small residual only ends the first round. Each further round takes as many cycles
as all before it, and x is accepted once a whole round has barely moved it.

As in `implicit.py`, a derivative is one more solve.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import match_varying_axes
from fedjax._core.arrays import largest_size, norm
from fedjax._equation import guards
from fedjax._equation.failure import Failure
from fedjax._solvers.certified import MAX_ERROR
from fedjax._solvers.implicit import GRADIENT_FAILED, LinearMap
from fedjax._solvers.jacobi import DEFAULT_STEPS, JacobiSystem
from fedjax._solvers.solution import Report, Stopping

Params = TypeVar("Params")

_GMRES_RESTART = 20
_LEAST_ROUND = 16


def solve_nonlinear(
    linearize: Callable[[Params, Array], tuple[JacobiSystem, Array]],
    solve_frozen: Callable[[Params, Array], Report],
    params: Params,
    guess: Array,
    stopping: Stopping,
) -> Report:
    """Solve B(x) x = b(x). The first axis of x counts the channels.

    Args:
        linearize: From `params` and x to B(x) and b(x).
        solve_frozen: Solves with both frozen at x. That reaches what cycles on one grid cannot.
    """
    if any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(params)):
        raise TypeError(
            "diffusivity uses a jax.Ref, which JAX's implicit derivatives do not allow. "
            "Read its value outside the function, with ref[...]."
        )
    stopping = stopping._replace(steps=stopping.steps or DEFAULT_STEPS)
    params, guess = match_varying_axes((params, guess))
    constant_params = lax.stop_gradient(params)
    root = _fixed_point(
        functools.partial(linearize, constant_params),
        functools.partial(solve_frozen, constant_params),
        lax.stop_gradient(guess),
        stopping,
    )
    system, b = linearize(constant_params, root.value)
    residual, _ = system.judge(b, root.value, system.operator(root.value) + b, 0.0)

    def residual_of(x: Array) -> Array:
        system, b = linearize(params, x)
        return system.operator(x) + b

    def tangent_solve(jacobian: LinearMap, rhs: Array) -> Array:
        solve = functools.partial(_gmres, system, stopping)
        return lax.custom_linear_solve(jacobian, rhs, solve, transpose_solve=solve)

    value = lax.custom_root(residual_of, root.value, lambda _, x: x, tangent_solve)
    return root._replace(value=value, residual=residual)


class _Cycling(NamedTuple):
    x: Array
    is_small: Array  # Whether the residual meets the tolerance.
    is_finite: Array
    cycles: Array


def _fixed_point(
    linearize: Callable[[Array], tuple[JacobiSystem, Array]],
    solve_frozen: Callable[[Array], Report],
    guess: Array,
    stopping: Stopping,
) -> Report:
    pixel_axes, eps = tuple(range(1, guess.ndim)), float(jnp.finfo(guess.dtype).eps)
    goal = max(min(MAX_ERROR, 10 * stopping.tolerance) / 2, 256 * eps)

    def cycle(last: _Cycling) -> _Cycling:
        system, b = linearize(last.x)
        residual = system.operator(last.x) + b
        relative, is_small = system.judge(b, last.x, residual, stopping.tolerance)
        x = last.x + system.cycle(stopping.steps, residual)
        return _Cycling(x, is_small, jnp.isfinite(relative), last.cycles + 1)

    def one_round(last: Report) -> Report:
        until = jnp.maximum(2 * last.cycles, _LEAST_ROUND)

        def goes_on(state: _Cycling) -> Array:
            has_room = state.is_finite & (state.cycles < stopping.max_cycles)
            return has_room & (~state.is_small | (state.cycles < until))

        no = last.cycles < 0
        end = lax.while_loop(goes_on, cycle, _Cycling(last.value, no, ~no, last.cycles))
        frozen = solve_frozen(end.x)
        move = largest_size(jnp.abs(frozen.value - end.x) + jnp.abs(end.x - last.value), pixel_axes)
        is_still = (move <= goal * largest_size(frozen.value, pixel_axes)).all()
        is_settled = is_still & end.is_small & (end.cycles >= until)
        report = Report(frozen.value, last.residual, frozen.failure, end.cycles)
        return report.failing(Failure.OUT_OF_CYCLES, ~is_settled).failing(
            Failure.NOT_FINITE, ~end.is_finite
        )

    def is_unsettled(last: Report) -> Array:
        return (last.failure == int(Failure.OUT_OF_CYCLES)) & (last.cycles < stopping.max_cycles)

    zero = jnp.zeros_like(guess, jnp.int32, ())
    start = Report(guess, zero.astype(guess.dtype), zero + int(Failure.OUT_OF_CYCLES), zero)
    return lax.while_loop(is_unsettled, one_round, start)


def _gmres(system: JacobiSystem, stopping: Stopping, jacobian: LinearMap, rhs: Array) -> Array:
    """Solve `jacobian` x = `rhs`. The model's own derivative makes that matrix asymmetric."""

    def precondition(y: Array) -> Array:
        # GMRES transposes its operator. This tells JAX that a cycle is its own transpose.
        return lax.custom_linear_solve(
            lambda x: x, y, lambda _, y: system.cycle(stopping.steps, y), symmetric=True
        )

    size = norm(rhs)
    unit_rhs = rhs / jnp.where(size > 0, size, 1)
    y, _ = jax.scipy.sparse.linalg.gmres(
        lambda y: jacobian(precondition(y)),
        unit_rhs,
        tol=stopping.tolerance,
        restart=_GMRES_RESTART,
        maxiter=-(-stopping.max_cycles // _GMRES_RESTART),
    )
    x = precondition(y)
    solved = norm(jacobian(x) - unit_rhs) <= stopping.tolerance**0.5
    return guards.guard(x * size, solved, GRADIENT_FAILED)
