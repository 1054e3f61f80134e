"""A user's function of (u, t) that gives arrays like u, such as a source, a mass or a velocity."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from fedjax._core import checks
from fedjax._core.pytree import pytree
from fedjax._equation.closure import Closure, time_type
from fedjax._models.model import ArrayType
from fedjax._space.grid import Grid


@pytree
class StateFunction:
    """The user's function, which here takes and gives packed arrays."""

    closure: Closure[PyTree[Array]]  # It takes u in user order, and gives the internal order.

    @classmethod
    def trace(
        cls,
        name: str,
        function: Callable[[Array, Array], object],
        grid: Grid,
        state_type: ArrayType,
        split: Callable[[object], tuple[object, ...]] | None = None,
    ) -> Self:
        """If the function gives several arrays, `split` makes a tuple of them."""

        def internal(u: Array, t: Array) -> PyTree[Array]:
            def converted(value: object) -> Array:
                array = grid.layout.to_internal(checks.float_array(name, value), name)
                return jnp.asarray(array, u.dtype)

            result = function(u, t)
            return converted(result) if split is None else tuple(map(converted, split(result)))

        checks.require_arguments(name, function, "u", "t")
        return cls(Closure.trace(name, internal, state_type, time_type(state_type)))

    @property
    def reads_state(self) -> bool:
        return self.closure.reads(0)

    @property
    def reads_time(self) -> bool:
        # A function of neither is still called in each step, for any effect that it has.
        return self.closure.reads(1) or not self.reads_state

    def __call__(self, grid: Grid, u: Array | None, t: ArrayLike | None) -> PyTree[Array]:
        """`u` may be None if the function does not read it."""
        if u is not None:
            u = grid.layout.to_user(grid.packing.unpack_in_step(u)) if self.reads_state else None
        return jax.tree.map(grid.packing.pack_in_step, self.closure(u, t))
