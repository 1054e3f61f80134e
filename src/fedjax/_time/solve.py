"""Steady states by Fast Jacobi cycles, with gradients from the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._device.sharding import varying_alike
from fedjax._equation import guards
from fedjax._equation.equation import System
from fedjax._equation.operator import Operator
from fedjax._time.fed import Fed
from fedjax._time.integrate import integrate
from fedjax._time.plan import Cycle, Plan, Schedule
from fedjax._time.schedule import cycle_time

# Just under the limit, so that the highest frequency is damped as well.
_SAFETY = 0.98
_GMRES_RESTART = 20
_GRADIENT_FAILED = "The solve for a gradient did not converge. Raise max_cycles or tolerance."


class Solution(NamedTuple):
    """The outcome of an iterative solve.

    Attributes:
        value: The last iterate.
        residual: ‖b − B x‖ / ‖b‖ for that iterate, recomputed from the equation.
        converged: Whether the residual met the tolerance, or fell as far as rounding allows.
        cycles: The number of cycles that ran.
    """

    value: Array
    residual: Array
    converged: Array
    cycles: Array


class Jacobi(NamedTuple):
    """B = −operator, a positive `diagonal` D like B's, and a bound on ρ(D⁻¹B)."""

    operator: Operator
    diagonal: Array
    radius: Any

    def cycle(self, steps: int) -> Callable[[Array], Array]:
        """The map from a residual to the change that one Fast Jacobi cycle makes."""
        scale = lax.rsqrt(self.diagonal)
        operator = self.operator.congruent(scale)
        time = _SAFETY * 2 / self.radius * float(cycle_time(steps, tau_max=1))
        plan = Schedule.of(Plan((Cycle(Fed.of, steps, (1.0,)),), 1, "plain"), scale.dtype)

        def change(residual: Array) -> Array:
            system, zero = System(operator, scale * residual), jnp.zeros_like(residual)
            return scale * integrate(system, zero, jnp.asarray(time, zero.dtype), plan)

        return change


class Stopping(NamedTuple):
    """The length of a cycle, and when to stop."""

    steps: int
    tolerance: float
    max_cycles: int


def solve_linear(jacobi: Jacobi, b: Array, guess: Array, stopping: Stopping) -> Solution:
    """Solve B x = b."""
    jacobi, b = varying_alike((jacobi, b))
    frozen: Jacobi = lax.stop_gradient(jacobi)

    def solve(_: Any, guess: Array) -> tuple[Array, Any]:
        return _split(_conjugate_cycles(frozen, lax.stop_gradient(b), guess, stopping))

    def solve_tangent(_: Any, rhs: Array) -> Array:
        solution = _conjugate_cycles(frozen, -rhs, jnp.zeros_like(rhs), stopping)
        return guards.guard(solution.value, solution.converged, _GRADIENT_FAILED)

    def tangent(jacobian: Any, rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, solve_tangent, symmetric=True)

    rate = System(jacobi.operator, b).rate
    return _join(*lax.custom_root(rate, lax.stop_gradient(guess), solve, tangent, has_aux=True))


def solve_nonlinear(
    linearise: Callable[[Any, Array], tuple[Jacobi, Array]],
    parameters: Any,
    guess: Array,
    stopping: Stopping,
) -> Solution:
    """Solve B(x) x = b(x), where `linearise(parameters, x)` gives both, anew every cycle."""
    parameters, guess = varying_alike((parameters, guess))
    frozen = lax.stop_gradient(parameters)

    def rate(x: Array) -> Array:
        jacobi, b = linearise(parameters, x)
        return jacobi.operator(x) + b

    def cycle(state: Solution) -> Solution:
        jacobi, b = linearise(frozen, state.value)
        residual = jacobi.operator(state.value) + b
        relative, met = _judge(jacobi, b, state.value, residual, stopping.tolerance)
        change = jnp.where(met, 0, jacobi.cycle(stopping.steps)(residual))
        return Solution(
            state.value + change, relative, met, state.cycles + (~met).astype(jnp.int32)
        )

    def unfinished(state: Solution) -> Array:
        return ~state.converged & (state.cycles < stopping.max_cycles) & (state.residual >= 0)

    def residual_at(x: Array) -> tuple[Array, Array]:
        jacobi, b = linearise(frozen, x)
        return _judge(jacobi, b, x, jacobi.operator(x) + b, stopping.tolerance)

    zero = jnp.zeros_like(guess, shape=())
    start = Solution(lax.stop_gradient(guess), zero, zero > 0, zero.astype(jnp.int32))
    last = lax.while_loop(unfinished, cycle, start)
    root = Solution(last.value, *residual_at(last.value), last.cycles)

    def solve_tangent(jacobian: Any, rhs: Array) -> Array:
        def precondition(y: Array) -> Array:
            # GMRES transposes its operator. This tells JAX that a cycle is its own transpose.
            return lax.custom_linear_solve(lambda x: x, y, lambda _, y: change(y), symmetric=True)

        # The model's own derivative makes this system asymmetric, hence GMRES.
        change = linearise(frozen, root.value)[0].cycle(stopping.steps)
        size = _norm(rhs)
        unit = rhs / jnp.where(size > 0, size, 1)
        y, _ = jax.scipy.sparse.linalg.gmres(
            lambda y: jacobian(precondition(y)),
            unit,
            tol=stopping.tolerance,
            restart=_GMRES_RESTART,
            maxiter=-(-stopping.max_cycles // _GMRES_RESTART),
        )
        x = precondition(y)
        solved = _norm(jacobian(x) - unit) <= stopping.tolerance**0.5
        return guards.guard(x * size, solved, _GRADIENT_FAILED)

    def tangent(jacobian: Any, rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, solve_tangent, solve_tangent)

    return root._replace(value=lax.custom_root(rate, root.value, lambda _, x: x, tangent))


def _conjugate_cycles(jacobi: Jacobi, b: Array, guess: Array, stopping: Stopping) -> Solution:
    """Fast Jacobi, with each cycle's change combined with the last by conjugate gradients.

    Plain cycles of n steps need about κ/n² repeats for condition number κ; these, √κ/n.
    """
    precondition = jacobi.cycle(stopping.steps)
    # Solving for b/max|b| keeps the squares below within range.
    size = jnp.max(jnp.abs(b))
    guess = jnp.where(size > 0, guess, 0)
    size = jnp.where(size == 0, 1, size)
    b, guess = b / size, guess / size
    goal = stopping.tolerance * _norm(b)

    def unfinished(state: Any) -> Array:
        _, residual, _, _, cycles = state
        return (_norm(residual) > goal) & (cycles < stopping.max_cycles)

    def cycle(state: Any) -> Any:
        x, residual, direction, last_energy, cycles = state
        change = precondition(residual)
        energy = jnp.sum(residual * change)
        direction = change + energy / last_energy * direction
        response = -jacobi.operator(direction)
        length = energy / jnp.sum(direction * response)
        return x + length * direction, residual - length * response, direction, energy, cycles + 1

    residual = jacobi.operator(guess) + b
    zero = jnp.zeros_like(residual)
    start = guess + zero, residual, zero, jnp.ones_like(goal), jnp.zeros_like(goal, jnp.int32)
    x, residual, _, _, cycles = lax.while_loop(unfinished, cycle, start)
    relative, met = _judge(jacobi, b, x, jacobi.operator(x) + b, stopping.tolerance)
    return Solution(x * size, relative, met & (_norm(residual) <= goal), cycles)


def _judge(jacobi: Jacobi, b: Array, x: Array, residual: Array, tolerance: float) -> Any:
    """The relative residual, and whether it is as small as asked for or as possible."""
    error, size = _norm(residual), _norm(b)
    rounding = 4 * jnp.finfo(x.dtype).eps * jacobi.radius * _norm(jacobi.diagonal * x)
    relative = error / jnp.where(size > 0, size, 1)
    # A diverged x is huge, and so is its rounding: that excuses no residual near ‖b‖.
    return relative, (error <= tolerance * size + rounding) & (relative < max(tolerance, 0.1))


def _norm(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x))


def _split(solution: Solution) -> tuple[Array, Any]:
    # custom_root needs its auxiliary results to be floating.
    return solution.value, [part.astype(solution.value.dtype) for part in solution[1:]]


def _join(value: Array, report: Any) -> Solution:
    residual, converged, cycles = report
    return Solution(value, residual, converged > 0, cycles.astype(jnp.int32))
