"""Turns the loop's state into one reading, and all readings into the user's result."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced
from fedjax._equation.closure import Closure
from fedjax._models.fields import Linear
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.grid_problem import GridProblem


@pytree
class Observer:
    """The user's `observe`, or None to keep the whole state.

    The loop sees a reading as a list of arrays of its own floating type, whatever `observe` gives.
    """

    problem: GridProblem  # Only for its `result`.
    function: Closure[PyTree[Array]] | None

    @classmethod
    def of(cls, problem: GridProblem, observe: Callable[[Array], PyTree] | None) -> "Observer":
        dynamics = GridDynamics(problem.grid, Linear(), problem.dtype, fixed=problem.dynamics.fixed)
        problem = replaced(problem, dynamics=dynamics)
        if observe is None:
            return cls(problem, None)
        if not callable(observe):
            raise TypeError(
                f"observe must be a function of u, got {type(observe).__name__}. To keep some "
                "entries, pass lambda u: u[indices]."
            )

        def as_arrays(u: Array) -> PyTree[Array]:
            reading = observe(u)
            for leaf in jax.tree.leaves(reading):
                checks.real_array("What observe returns", leaf, empty=True)
            return jax.tree.map(jnp.asarray, reading)

        checks.require_arguments("observe", observe, "u")
        return cls(problem, Closure.trace("observe", as_arrays, jax.typeof(problem.u)))

    def __call__(self, state: Array) -> list[Array]:
        u = self.problem.result(state)
        reading = u if self.function is None else self.function(u)
        return [_split(x).astype(state.dtype) for x in jax.tree.leaves(reading)]

    @property
    def resolutions(self) -> tuple[float | None, ...]:
        """For each array of a reading, the relative rounding of its type, or None for integers."""
        like = self.problem.u if self.function is None else self.function.abstract_result
        least = float(jnp.finfo(self.problem.dtype).eps)
        return tuple(
            max(float(jnp.finfo(x.dtype).eps), least)
            if jnp.issubdtype(x.dtype, np.floating)
            else None
            for x in jax.tree.leaves(like)
        )

    def result(self, readings: list[Array]) -> PyTree[Array]:
        """The stacked readings, in the structure and the types that `observe` gave them."""
        like = self.problem.u if self.function is None else self.function.abstract_result
        stacked = jax.tree.unflatten(jax.tree.structure(like), readings)
        return jax.tree.map(lambda x, like: _joined(x, like.dtype), stacked, like)


def _is_long_integer(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, np.integer) and dtype.itemsize > 2


def _split(x: Array) -> Array:
    """`x`, with an integer cut into pieces of 16 bits, since float32 would round it above 2²⁴."""
    return lax.bitcast_convert_type(x, np.uint16) if _is_long_integer(x.dtype) else x


def _joined(x: Array, dtype: np.dtype) -> Array:
    if _is_long_integer(dtype):
        return lax.bitcast_convert_type(x.astype(np.uint16), dtype)
    return x.astype(dtype)
