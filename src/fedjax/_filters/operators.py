"""Whatever a user passes as a matrix, as a checked operator with a bound on its spectrum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._base import checks
from fedjax._base.pytree import pytree, static
from fedjax._equation.closure import Closure
from fedjax._equation.equation import Flow, System
from fedjax._equation.operator import FunctionOperator, Operator
from fedjax._space.graph import GraphLaplacian, graph_radius
from fedjax._space.matrix import Dense, Sparse, as_matrix, require_symmetric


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

    build: Callable[[Array], Any] = static()

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise TypeError(f"build must be a function from u to A(u), got {self.build!r}.")


@pytree
class Rebuilt(Flow):
    """A `Nonlinear`, traced."""

    build: Closure

    def system(self, u: Array) -> System:
        return System(self.build(u))


class Checked(NamedTuple):
    """An operator, and a bound on ρ(A) if one can be found while tracing."""

    operator: Any
    radius: float | None


def as_operator(name: str, operator: Any, u: Any) -> Checked:
    """`operator`, checked for states like `u`, which has the working type."""
    if isinstance(operator, Nonlinear):
        build = operator.build
        closure = Closure.trace(name, lambda u: as_operator(name, build(u), u).operator, u)
        return Checked(Rebuilt(closure), None)
    if isinstance(operator, GraphLaplacian):
        _require_rows(name, u, None)
        return Checked(operator, graph_radius(operator, len(u)))
    if callable(operator):
        return Checked(_function(name, operator, u), None)
    matrix = as_matrix(name, operator)
    _require_rows(name, u, matrix.size)
    if not checks.is_readable(matrix):
        return Checked(matrix, None)
    concrete = require_symmetric(name, matrix)
    return Checked(matrix, float(concrete.absolute_row_sums().max()))


def concrete_diagonal(operator: Any) -> Any:
    """The diagonal of a concrete matrix in NumPy, or None for any other operator."""
    if isinstance(operator, Dense | Sparse) and checks.is_readable(operator):
        return jax.tree.map(np.asarray, operator).diagonal()
    return None


def _require_rows(name: str, u: Any, size: int | None) -> None:
    if u.ndim == 0 or size not in (None, u.shape[0]):
        raise ValueError(
            f"{name} acts on the first axis of the state{f', with {size} rows' if size else ''}, "
            f"but that has shape {u.shape}. Flatten an image with reshape(-1)."
        )


def _function(name: str, function: Any, u: Any) -> Operator:
    closure = Closure.trace(name, lambda v: _applied(name, function, v), u)
    return FunctionOperator(closure)


def _applied(name: str, function: Any, v: Array) -> Array:
    result = function(v)
    if not isinstance(result, jax.Array | np.ndarray) or result.shape != v.shape:
        raise ValueError(
            f"{name} must map v to an array of v's shape {v.shape}, but it returned "
            f"{getattr(result, 'shape', result)}. For a function from the state to an operator, "
            "pass fedjax.Nonlinear(function)."
        )
    return jnp.asarray(checks.real_array(name, result))
