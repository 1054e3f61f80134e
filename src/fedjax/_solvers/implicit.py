"""Steady states by Fast Jacobi cycles, with gradients from the implicit function theorem."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import match_varying_axes
from fedjax._core.types import Function
from fedjax._equation import guards
from fedjax._equation.equation import LinearEquation
from fedjax._time.conjugate import Jacobi, Solution, Stopping, conjugate_cycles, judge, norm

_GMRES_RESTART = 20
_GRADIENT_FAILED = "The solve for a gradient did not converge. Raise max_cycles or tolerance."


def solve_linear(jacobi: Jacobi, b: Array, guess: Array, stopping: Stopping) -> Solution:
    """Solve B x = b."""
    jacobi, b = match_varying_axes((jacobi, b))
    frozen: Jacobi = lax.stop_gradient(jacobi)

    def solve(_: Function, guess: Array) -> tuple[Array, list[Array]]:
        return _split(conjugate_cycles(frozen, lax.stop_gradient(b), guess, stopping))

    def solve_tangent(_: Function, rhs: Array) -> Array:
        solution = conjugate_cycles(frozen, -rhs, jnp.zeros_like(rhs), stopping)
        return guards.guard(solution.value, solution.converged, _GRADIENT_FAILED)

    def tangent(jacobian: Function, rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, solve_tangent, symmetric=True)

    rate = LinearEquation(jacobi.operator, b).rate
    return _join(*lax.custom_root(rate, lax.stop_gradient(guess), solve, tangent, has_aux=True))


def solve_nonlinear(
    linearise: Callable[[PyTree, Array], tuple[Jacobi, Array]],
    confirm: Callable[[PyTree, Array], Solution],
    parameters: PyTree,
    guess: Array,
    stopping: Stopping,
) -> Solution:
    """Solve B(x) x = b(x), where `linearise(parameters, x)` gives both, anew every cycle.

    `confirm(parameters, x)` then solves with both frozen, and has converged if x barely moves.
    Otherwise the cycles go on from there, to a smaller residual.
    """
    parameters, guess = match_varying_axes((parameters, guess))
    frozen = lax.stop_gradient(parameters)

    def rate(x: Array) -> Array:
        jacobi, b = linearise(parameters, x)
        return jacobi.operator(x) + b

    def cycle(tolerance: Array, state: Solution) -> Solution:
        jacobi, b = linearise(frozen, state.value)
        residual = jacobi.operator(state.value) + b
        relative, met = judge(jacobi, b, state.value, residual, tolerance)
        value = state.value + jnp.where(met, 0, jacobi.cycle(stopping.steps, residual))
        return Solution(value, relative, met, state.cycles + (~met).astype(jnp.int32))

    def unfinished(state: Solution) -> Array:
        return ~state.converged & (state.cycles < stopping.max_cycles) & (state.residual >= 0)

    def attempt(pair: tuple[Solution, Array]) -> tuple[Solution, Array]:
        state = lax.while_loop(unfinished, functools.partial(cycle, pair[1]), pair[0])
        check = confirm(frozen, state.value)
        done = state.converged & check.converged
        value = jnp.where(state.converged & ~done, check.value, state.value)
        cycles = state.cycles + jnp.where(state.converged, jnp.maximum(check.cycles, 1), 0)
        return Solution(value, state.residual, done, cycles), pair[1] / 4

    zero = jnp.zeros_like(guess, shape=())
    start = Solution(lax.stop_gradient(guess), zero, zero > 0, zero.astype(jnp.int32))
    root, _ = lax.while_loop(
        lambda p: unfinished(p[0]), attempt, (start, zero + stopping.tolerance)
    )
    jacobi, b = linearise(frozen, root.value)
    residual = judge(jacobi, b, root.value, jacobi.operator(root.value) + b, 0.0)[0]

    def solve_tangent(jacobian: Function, rhs: Array) -> Array:
        def precondition(y: Array) -> Array:
            # GMRES transposes its operator. This tells JAX that a cycle is its own transpose.
            return lax.custom_linear_solve(lambda x: x, y, lambda _, y: change(y), symmetric=True)

        # The model's own derivative makes this system asymmetric, hence GMRES.
        change = functools.partial(jacobi.cycle, stopping.steps)
        size = norm(rhs)
        unit = rhs / jnp.where(size > 0, size, 1)
        y, _ = jax.scipy.sparse.linalg.gmres(
            lambda y: jacobian(precondition(y)),
            unit,
            tol=stopping.tolerance,
            restart=_GMRES_RESTART,
            maxiter=-(-stopping.max_cycles // _GMRES_RESTART),
        )
        x = precondition(y)
        solved = norm(jacobian(x) - unit) <= stopping.tolerance**0.5
        return guards.guard(x * size, solved, _GRADIENT_FAILED)

    def tangent(jacobian: Function, rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, solve_tangent, solve_tangent)

    value = lax.custom_root(rate, root.value, lambda _, x: x, tangent)
    return root._replace(value=value, residual=residual)


def _split(solution: Solution) -> tuple[Array, list[Array]]:
    # custom_root needs its auxiliary results to be floating.
    return solution.value, [part.astype(solution.value.dtype) for part in solution[1:]]


def _join(value: Array, report: list[Array]) -> Solution:
    residual, converged, cycles = report
    return Solution(value, residual, converged > 0, cycles.astype(jnp.int32))
