"""Solves B x = b for a matrix or a function of the user's."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._equation.compilation import bounded_jit
from fedjax._equation.operator import FunctionOperator
from fedjax._solvers.implicit import solve_linear
from fedjax._solvers.jacobi import JacobiSystem
from fedjax._solvers.solution import Report, Stopping
from fedjax._space.matrix import Dense, Sparse, along_rows


class MatrixSystem(NamedTuple):
    """The checked arguments of `fast_jacobi`. For a function, only the guess may be None."""

    matrix: Dense | Sparse | FunctionOperator
    diagonal: AnyArray | None
    radius: float | None  # Of D⁻¹B.
    guess: AnyArray | None


@functools.partial(bounded_jit, static_argnames=("stopping",))
def solve_matrix_system(b: AnyArray, given: MatrixSystem, stopping: Stopping) -> Report:
    def solve(b: Array, given: MatrixSystem) -> Report:
        matrix, dtype = given.matrix, checks.working_dtype(b.dtype)
        diagonal = given.diagonal
        radius: AnyArray | float | None = given.radius
        if not isinstance(matrix, FunctionOperator):
            diagonal = along_rows(matrix.diagonal(), b) if diagonal is None else diagonal
            if radius is None:  # Gershgorin's bound.
                row_sums = along_rows(matrix.absolute_row_sums(), b).astype(dtype)
                radius = (row_sums / diagonal.astype(dtype)).max()
        constants = lax.stop_gradient((jnp.asarray(diagonal, dtype), jnp.asarray(radius, dtype)))
        system = JacobiSystem(matrix.scaled(-jnp.ones((), dtype)), *constants)
        guess = (
            None if given.guess is None else jnp.zeros_like(b, dtype) + given.guess.astype(dtype)
        )
        report = solve_linear(system, b.astype(dtype), guess, stopping)
        return report._replace(value=report.value.astype(b.dtype))

    return with_auto_sharding(solve, jnp.asarray(b), given, like=b)
