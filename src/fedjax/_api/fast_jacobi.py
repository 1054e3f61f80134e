"""B x = b for any symmetric positive definite matrix."""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._equation.failure import Failure
from fedjax._equation.operator import FunctionOperator
from fedjax._problem.operator_types import Matrix
from fedjax._problem.operators import as_operator, concrete_diagonal
from fedjax._solvers.matrix_system import MatrixSystem, solve_matrix_system
from fedjax._solvers.solution import (
    SEE_FULL_OUTPUT,
    Solution,
    Stopping,
    converged_value,
    full_solution,
)
from fedjax._space.matrix import Dense, Sparse, along_rows

_REASONS = {
    Failure.ROUNDING: (
        "Its residual has stopped falling. Check that the matrix is positive definite, or use "
        "float64."
    ),
    Failure.OUT_OF_CYCLES: (
        "Check that the matrix is positive definite, or raise steps or max_cycles."
    ),
    Failure.NOT_FINITE: (
        "It did not stay finite. Check that the matrix is positive definite, and any omega_max."
    ),
}


def fast_jacobi(
    matrix: Matrix,
    b: ArrayLike,
    *,
    diagonal: ArrayLike | None = None,
    omega_max: float | None = None,
    guess: ArrayLike | None = None,
    steps: int = 20,
    tolerance: float = 1e-6,
    max_cycles: int = 200,
    full_output: bool = False,
) -> Array | Solution:
    """Solve B x = b for a symmetric positive definite B.

    A cycle is x += ωᵢ D⁻¹ (b − B x) with box steps ωᵢ, and conjugate gradients combine the
    cycles. A gradient costs one more solve, and stores no iterate.

    Args:
        matrix: The matrix B. It is dense, a sparse matrix from SciPy or JAX, or a linear function
            that computes B x.
        b: The right-hand side. A matrix acts on its first axis.
        diagonal: The diagonal D of B, as a number or an array like `b`. You need it if `matrix` is
            a function.
        omega_max: The largest stable relaxation weight, which is 2 over the spectral radius of
            D⁻¹B. A smaller value is safe too. You need it if `matrix` is a function.
        guess: The x from which the iteration starts. By default it is zero.
        steps: The number of steps in a cycle.
        tolerance: The relative residual ‖b − B x‖ / ‖b‖ that the solver must reach.
        max_cycles: The number of cycles after which the solver gives up.
        full_output: If true, the call returns a `Solution` with the result and its status, even if
            the solve has not converged.

    Returns:
        x, or a `Solution`.

    Raises:
        RuntimeError: If the solve did not converge, unless `full_output` is set. Under a
            transformation x is NaN instead.

    Examples:
        >>> fedjax.fast_jacobi([[2, -1], [-1, 2]], [0, 3]).round(2)
        Array([1., 2.], dtype=float32)
    """
    b = checks.float_array("b", b)
    checks.require_finite("b", b, "Replace those values.")
    stopping = Stopping.checked(steps, tolerance, max_cycles)
    operator = as_operator("matrix", matrix, b.astype(checks.working_dtype(b.dtype)))
    if not isinstance(operator, Dense | Sparse | FunctionOperator):
        raise TypeError(f"matrix must be a matrix or a function x -> B x, got {matrix!r}.")
    if isinstance(operator, FunctionOperator) and (diagonal is None or omega_max is None):
        raise ValueError(
            "matrix is a function, so its entries are unknown. Pass diagonal, and "
            "omega_max = 2 / ρ(D⁻¹B); that is 1 for a diagonally dominant matrix."
        )
    diagonal, guess = _shaped_like_b("diagonal", diagonal, b), _shaped_like_b("guess", guess, b)
    for name, entries in ("diagonal", diagonal), ("matrix's diagonal", concrete_diagonal(operator)):
        if entries is not None:
            checks.require_range(name, entries, positive=True)
    radius = None if omega_max is None else 2 / checks.number("omega_max", omega_max, positive=True)
    solve = functools.partial(solve_matrix_system, stopping=stopping)
    given = MatrixSystem(operator, diagonal, radius, guess)
    if full_output:
        return full_solution(solve(b, given), _REASONS)
    reasons = {failure: f"{reason} {SEE_FULL_OUTPUT}" for failure, reason in _REASONS.items()}
    return converged_value(solve, b, given, reasons)


def _shaped_like_b(name: str, value: ArrayLike | None, b: AnyArray) -> AnyArray | None:
    if value is None:
        return None
    value = checks.float_array(name, value)
    checks.require_finite(name, value, "Replace those values.")
    if value.shape not in ((), b.shape, b.shape[:1]):
        raise ValueError(f"{name} has shape {np.shape(value)}. Give it b's shape, {b.shape}.")
    return along_rows(value, b) if value.ndim == 1 else value
