"""Solves whose derivatives come from the implicit function theorem, and store no iterate.

If the residual r(x, θ) is zero at the solution, then (∂r/∂x) dx = −(∂r/∂θ) dθ. So a derivative is
one more linear solve. `lax.custom_root` sets that up, given a solver for r and one for ∂r/∂x.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import match_varying_axes
from fedjax._core.arrays import norm
from fedjax._equation import guards
from fedjax._equation.equation import LinearEquation
from fedjax._solvers.conjugate_gradients import Witness, conjugate_gradients
from fedjax._solvers.convergence import Solution, Stopping
from fedjax._solvers.jacobi import JacobiSystem

Params = TypeVar("Params")
LinearMap: TypeAlias = Callable[[Array], Array]

_GMRES_RESTART = 20
_GRADIENT_FAILED = (
    "The solve for a gradient did not converge. Raise tolerance, or max_cycles where there is one."
)


def solve_linear(
    system: JacobiSystem, b: Array, guess: Array, stopping: Stopping, witness: Witness | None = None
) -> Solution:
    """Solve B x = b. `conjugate_gradients.py` explains the witness."""
    system, b, witness = match_varying_axes((system, b, witness))
    constant_system, constant_b, guess, witness = lax.stop_gradient((system, b, guess, witness))
    root, witness = conjugate_gradients(constant_system, constant_b, guess, stopping, witness)

    def solve_jacobian(_: LinearMap, rhs: Array) -> Array:
        zero = jnp.zeros_like(rhs)
        # The Jacobian is −B.
        solution = conjugate_gradients(constant_system, -rhs, zero, stopping, witness)[0]
        return guards.guard(solution.value, solution.converged, _GRADIENT_FAILED)

    def tangent_solve(jacobian: LinearMap, rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, solve_jacobian, symmetric=True)

    residual_of = LinearEquation(system.operator, b).rhs
    value = lax.custom_root(residual_of, root.value, lambda _, x: x, tangent_solve)
    return root._replace(value=value)


def solve_nonlinear(
    linearize: Callable[[Params, Array], tuple[JacobiSystem, Array]],
    confirm: Callable[[Params, Array], Solution],
    params: Params,
    guess: Array,
    stopping: Stopping,
) -> Solution:
    """Solve B(x) x = b(x).

    Args:
        linearize: From `params` and x to B(x) and b(x).
        confirm: Solves with both frozen at x, and has converged only if x barely moves.
    """
    if any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(params)):
        raise TypeError(
            "diffusivity uses a jax.Ref, which JAX's implicit derivatives do not allow. "
            "Read its value outside the function, with ref[...]."
        )
    params, guess = match_varying_axes((params, guess))
    constant_params = lax.stop_gradient(params)
    root = _fixed_point(
        functools.partial(linearize, constant_params),
        functools.partial(confirm, constant_params),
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


class _Attempt(NamedTuple):
    solution: Solution
    tolerance: Array


def _fixed_point(
    linearize: Callable[[Array], tuple[JacobiSystem, Array]],
    confirm: Callable[[Array], Solution],
    guess: Array,
    stopping: Stopping,
) -> Solution:
    """Fast Jacobi cycles, each with a rebuilt system, until `confirm` accepts the result."""

    def unfinished(state: Solution) -> Array:
        is_number = state.residual >= 0
        return ~state.converged & (state.cycles < stopping.max_cycles) & is_number

    def cycle(tolerance: Array, state: Solution) -> Solution:
        system, b = linearize(state.value)
        residual = system.operator(state.value) + b
        relative, met = system.judge(b, state.value, residual, tolerance)
        value = state.value + jnp.where(met, 0, system.cycle(stopping.steps, residual))
        return Solution(value, relative, met, state.cycles + (~met).astype(jnp.int32))

    def try_to_converge(attempt: _Attempt) -> _Attempt:
        """If the residual is small but `confirm` moves x, go on from there, to a smaller one."""
        body = functools.partial(cycle, attempt.tolerance)
        state = lax.while_loop(unfinished, body, attempt.solution)
        check = confirm(state.value)
        done = state.converged & check.converged
        value = jnp.where(state.converged & ~done, check.value, state.value)
        cycles = state.cycles + jnp.where(state.converged, jnp.maximum(check.cycles, 1), 0)
        return _Attempt(Solution(value, state.residual, done, cycles), attempt.tolerance / 4)

    zero = jnp.zeros_like(guess, shape=())
    start = Solution(guess, residual=zero, converged=zero > 0, cycles=zero.astype(jnp.int32))
    first = _Attempt(start, zero + stopping.tolerance)
    return lax.while_loop(lambda a: unfinished(a.solution), try_to_converge, first).solution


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
    return guards.guard(x * size, solved, _GRADIENT_FAILED)
