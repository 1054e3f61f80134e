"""A linear solve whose derivatives come from the implicit function theorem, and store no iterate.

If the residual r(x, θ) is zero at the solution, then (∂r/∂x) dx = −(∂r/∂θ) dθ. So a derivative is
one more linear solve. `lax.custom_root` sets that up, given a solver for r and one for ∂r/∂x.
"""

from collections.abc import Callable
from typing import TypeAlias

from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import match_varying_axes
from fedjax._equation import guards
from fedjax._equation.equation import LinearEquation
from fedjax._solvers.certified import solve_certified
from fedjax._solvers.jacobi import JacobiSystem
from fedjax._solvers.solution import Report, Stopping

LinearMap: TypeAlias = Callable[[Array], Array]

GRADIENT_FAILED = (
    "The solve for a gradient did not converge. Raise tolerance, or max_cycles where there is one."
)


def solve_linear(system: JacobiSystem, b: Array, guess: Array | None, stopping: Stopping) -> Report:
    """Solve B x = b."""
    system, b, guess = match_varying_axes((system, b, guess))
    constant_system, constant_b, guess = lax.stop_gradient((system, b, guess))
    root, witness = solve_certified(constant_system, constant_b, guess, stopping)

    def solve_jacobian(_: LinearMap, rhs: Array) -> Array:
        # The Jacobian is −B.
        report = solve_certified(constant_system, -rhs, None, stopping, witness)[0]
        return guards.guard(report.value, report.failure == 0, GRADIENT_FAILED)

    def tangent_solve(jacobian: LinearMap, rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, solve_jacobian, symmetric=True)

    residual_of = LinearEquation(system.operator, b).rhs
    value = lax.custom_root(residual_of, root.value, lambda _, x: x, tangent_solve)
    return root._replace(value=value)
