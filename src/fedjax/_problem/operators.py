"""Whatever a user passes as a matrix, as a checked operator."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, static
from fedjax._core.types import Function, Numbers, Unchecked
from fedjax._equation.closure import Closure
from fedjax._equation.equation import LinearEquation, NonlinearEquation
from fedjax._equation.operator import FunctionOperator, Operator
from fedjax._space.graph import GraphLaplacian, graph_operator
from fedjax._space.matrix import Dense, Sparse, along_rows, as_matrix, require_symmetric
from fedjax._space.neighbours import Neighbours


class SparseMatrix(Protocol):
    """One of SciPy's, or JAX's BCOO or BCSR."""

    def todense(self) -> ArrayLike: ...


Matrix: TypeAlias = ArrayLike | SparseMatrix | Callable[[Array], Array]


@pytree
class Nonlinear:
    """An operator A(u) for `evolve` that depends on the state, and is rebuilt every cycle.

    Args:
        build: A function from the state to any other operator that `evolve` takes. `tau_max`
            must hold for all that it can return.

    Examples:
        >>> def decay(u):
        ...     return lambda v: -v / (1 + u**2)
        >>> fedjax.evolve(fedjax.Nonlinear(decay), [1.0, 100.0], 1.0, tau_max=2).round(1)
        Array([  0.5, 100. ], dtype=float32)
    """

    build: Callable[[Array], Matrix | GraphLaplacian] = static()

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise TypeError(f"build must be a function from u to A(u), got {self.build!r}.")


@pytree
class Rebuilt(NonlinearEquation):
    """A `Nonlinear`, traced."""

    build: Closure

    def system(self, u: Array) -> LinearEquation:
        return LinearEquation(self.build(u))


def as_operator(name: str, operator: Unchecked, u: Numbers) -> Operator | NonlinearEquation:
    """`operator`, checked for states like `u`, which has the working type."""
    if isinstance(operator, Nonlinear):
        build = operator.build
        return Rebuilt(Closure.trace(name, lambda u: as_operator(name, build(u), u), u))
    if isinstance(operator, GraphLaplacian):
        _require_rows(name, u, None)
        return graph_operator(operator, u)
    if callable(operator):
        return FunctionOperator(Closure.trace(name, lambda v: _applied(name, operator, v), u))
    matrix = as_matrix(name, operator)
    _require_rows(name, u, matrix.size)
    if checks.is_concrete(matrix):
        require_symmetric(name, matrix)
    return matrix


def suits_differences(
    operator: Operator | NonlinearEquation, exact: bool
) -> TypeGuard[Dense | Sparse]:
    """Differences are faster for a sparse matrix. A dense one takes them only to be `exact`."""
    if not isinstance(operator, Dense | Sparse) or not checks.is_concrete(operator):
        return False
    if isinstance(operator, Sparse):
        return True
    (entries,) = jax.tree.leaves(operator)
    return exact and int(np.count_nonzero(entries)) <= max(2**16, entries.size // 16)


def by_differences(given: Unchecked, matrix: Dense | Sparse, u: Numbers) -> Operator:
    """A concrete matrix in a form in which rows that add up to zero still do, despite rounding."""
    rows, columns, entries = jax.tree.map(np.asarray, matrix).coordinates()
    has_sums = hasattr(given, "tocoo") or isinstance(given, np.ndarray)
    sums = (
        np.ravel(given.astype(float).sum(1))
        if has_sums
        else np.bincount(rows, entries, matrix.size)
    )
    links = rows != columns
    operator = Neighbours.of(rows[links], columns[links], entries[links], matrix.size)
    return operator.damped(along_rows(-sums.astype(u.dtype), u)) if sums.any() else operator


def concrete_diagonal(operator: object) -> Numbers | None:
    """The diagonal of a concrete matrix in NumPy, or None for any other operator."""
    if isinstance(operator, Dense | Sparse) and checks.is_concrete(operator):
        return jax.tree.map(np.asarray, operator).diagonal()
    return None


def _require_rows(name: str, u: Numbers, size: int | None) -> None:
    if u.ndim == 0 or size not in (None, u.shape[0]):
        raise ValueError(
            f"{name} acts on the first axis of the state{f', with {size} rows' if size else ''}, "
            f"but that has shape {u.shape}. Flatten an image with reshape(-1)."
        )


def _applied(name: str, function: Function, v: Array) -> Array:
    result = function(v)
    if not isinstance(result, jax.Array | np.ndarray) or result.shape != v.shape:
        raise ValueError(
            f"{name} must map v to an array of v's shape {v.shape}, but it returned "
            f"{getattr(result, 'shape', result)}. For a function from the state to an operator, "
            "pass fedjax.Nonlinear(function)."
        )
    return jnp.asarray(checks.real_array(name, result))
