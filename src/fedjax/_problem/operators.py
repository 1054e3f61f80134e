"""Whatever a user passes as a matrix, as a checked operator."""

from collections.abc import Callable
from typing import TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import pytree
from fedjax._core.types import AnyArray
from fedjax._equation.closure import Closure
from fedjax._equation.operator import FunctionOperator, Operator
from fedjax._problem.operator_types import Nonlinear
from fedjax._space.graph import GraphLaplacian, graph_operator
from fedjax._space.hubs import Copies
from fedjax._space.matrix import Dense, Sparse, along_rows, as_matrix, require_symmetric
from fedjax._space.neighbours import Neighbours


@pytree
class TracedNonlinear:
    """A `Nonlinear`, whose function has been traced."""

    build: Closure[Operator]


def as_operator(
    name: str, operator: object, u: AnyArray, valid: AnyArray | None = None
) -> Operator | TracedNonlinear:
    """`operator`, checked for states like `u`, which has the working type.

    Links to rows that are not `valid` close. A matrix stays as it is, for `as_product` or
    `by_differences` to close.
    """
    if isinstance(operator, Nonlinear):
        build = operator.build

        def built(u: Array) -> Operator:
            return cast(Operator, as_product(as_operator(name, build(u), u, valid), valid))

        return TracedNonlinear(Closure.trace(name, built, u))
    if isinstance(operator, GraphLaplacian):
        _require_rows(name, u, None)
        return graph_operator(operator, u, valid)
    if callable(operator):
        if valid is not None:
            raise TypeError(
                f"valid= and masked arrays close links, but {name} is a function, whose links "
                "cannot be seen. Pass a matrix or a GraphLaplacian, or close them in the function."
            )
        return FunctionOperator(
            Closure.trace(name, lambda v: _checked_product(name, operator, v), u)
        )
    matrix = as_matrix(name, operator)
    _require_rows(name, u, matrix.size)
    if checks.is_concrete(matrix):
        require_symmetric(name, matrix)
    return matrix


def as_product(
    operator: Operator | TracedNonlinear, valid: AnyArray | None
) -> Operator | TracedNonlinear:
    """A matrix, closed and ready to be multiplied with many times. Other operators already are."""
    if valid is not None and isinstance(operator, Dense | Sparse):
        operator = operator.closed(valid)
    return operator.with_split_hubs() if isinstance(operator, Sparse) else operator


def suits_differences(
    operator: Operator | TracedNonlinear, exact: bool
) -> TypeGuard[Dense | Sparse]:
    """Differences are faster for a sparse matrix. A dense one takes them only to be `exact`."""
    if not isinstance(operator, Dense | Sparse) or not checks.is_concrete(operator):
        return False
    if isinstance(operator, Sparse):
        return True
    (entries,) = jax.tree.leaves(operator)
    return exact and int(np.count_nonzero(entries)) <= max(2**16, entries.size // 16)


def by_differences(
    given: object, matrix: Dense | Sparse, u: AnyArray, valid: AnyArray | None
) -> Operator:
    """A concrete matrix as (A v)ᵢ = Σⱼ aᵢⱼ (vⱼ − vᵢ) + (Σⱼ aᵢⱼ) vᵢ.

    In this form a row that adds up to zero maps a constant to exactly zero, despite rounding. The
    rows' sums are taken from the user's `given` matrix if possible, before it was cast to float32.
    """
    rows, columns, entries = jax.tree.map(np.asarray, matrix).coordinates()
    if hasattr(given, "tocoo") or isinstance(given, np.ndarray):
        sums = np.ravel(given.astype(float).sum(1))  # type: ignore[attr-defined]
    else:
        sums = np.bincount(rows, entries, matrix.size)
    links = rows != columns
    rows, columns, weights = rows[links], columns[links], entries[links]
    rates = -sums.astype(u.dtype)
    if valid is not None:
        weights, rates = weights * (valid[rows] & valid[columns]), rates * valid
    # With the other end as the key, a link and its reverse join the same two copies.
    copies, starts = Copies.of(np.r_[rows, columns], np.r_[columns, rows], matrix.size)
    rows, columns = np.split(np.asarray(starts), 2)
    operator = copies.around(Neighbours.of(rows, columns, weights, copies.size))
    return operator.damped(along_rows(rates, u)) if sums.any() else operator


def concrete_diagonal(operator: object) -> AnyArray | None:
    """The diagonal of a concrete matrix in NumPy, or None for any other operator."""
    if isinstance(operator, Dense | Sparse) and checks.is_concrete(operator):
        return jax.tree.map(np.asarray, operator).diagonal()
    return None


def _require_rows(name: str, u: AnyArray, size: int | None) -> None:
    if u.ndim == 0 or size not in (None, u.shape[0]):
        raise ValueError(
            f"{name} acts on the first axis of the state{f', with {size} rows' if size else ''}, "
            f"but that has shape {u.shape}. Flatten an image with reshape(-1)."
        )


def _checked_product(name: str, function: Callable[[Array], object], v: Array) -> Array:
    result = function(v)
    if not isinstance(result, jax.Array | np.ndarray) or result.shape != v.shape:
        raise ValueError(
            f"{name} must map v to an array of v's shape {v.shape}, but it returned "
            f"{getattr(result, 'shape', result)}. For a function from the state to an operator, "
            "pass fedjax.Nonlinear(function)."
        )
    return jnp.asarray(checks.real_array(name, result))
