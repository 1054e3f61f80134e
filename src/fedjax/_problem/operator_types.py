"""The operators that users may pass to `evolve`: their types, and the class for a nonlinear one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeAlias

from jaxtyping import Array, ArrayLike

from fedjax._core.pytree import pytree, static
from fedjax._space.graph import GraphLaplacian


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
