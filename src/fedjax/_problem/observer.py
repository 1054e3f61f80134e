"""Turns the loop's state into one reading, and all readings into the user's result."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import Shape
from fedjax._equation.closure import Closure, time_type
from fedjax._models.fields import Linear
from fedjax._problem.border_readings import BorderReading, border_readings, takes_borders
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.grid_problem import GridProblem

# A function of u, or of u and `borders`.
Observe: TypeAlias = Callable[..., PyTree]


@pytree
class Observer:
    """The user's `observe`, or None to keep the whole state.

    The loop sees a reading as a list of arrays of its own floating type, whatever `observe` gives.
    """

    problem: GridProblem  # Only for its `result`.
    function: Closure[PyTree[Array]] | None
    reads_borders: bool = static(default=False)
    dynamics: GridDynamics | None = None  # Those of the run, if it `reads_borders`.

    @classmethod
    def of(cls, problem: GridProblem, observe: Observe | None) -> "Observer":
        grid = replaced(problem.grid, geometry=None)
        dynamics = GridDynamics(grid, Linear(), problem.dtype, fixed=problem.dynamics.fixed)
        problem = replaced(problem, dynamics=dynamics)
        if observe is None:
            return cls(problem, None)
        if not callable(observe):
            raise TypeError(
                f"observe must be a function of u, got {type(observe).__name__}. To keep some "
                "entries, pass lambda u: u[indices]."
            )

        reads_borders, layout = takes_borders(observe), problem.grid.layout

        def as_arrays(u: Array, *sides: Array) -> PyTree[Array]:
            each = map(BorderReading, sides[::2], sides[1::2])
            borders = tuple(zip(each, each, strict=True))
            reading = observe(u, borders=borders) if reads_borders else observe(u)
            for leaf in jax.tree.leaves(reading):
                checks.real_array("What observe returns", leaf, empty=True)
            return jax.tree.map(jnp.asarray, reading)

        types = [jax.typeof(problem.u)]
        if reads_borders:
            scalar = time_type(problem.state_type)
            for axis in range(grid.ndim):  # Two sides, each with a value and a flux.
                types += [scalar.update(shape=layout.side(axis).shape, dtype=types[0].dtype)] * 4
        elif not checks.accepts_arguments(observe, 1):
            raise TypeError(
                "observe is called with (u). Write it as lambda u: …, or as lambda u, borders: … "
                "with just that name for the second argument."
            )
        return cls(problem, Closure.trace("observe", as_arrays, *types), reads_borders)

    def for_run(self, dynamics: GridDynamics, offset: Array | None) -> "Observer":
        """This observer for the states of `dynamics`, which lack that `offset`."""
        if not self.reads_borders:
            return self
        return replaced(self, dynamics=replaced(dynamics, offset=offset))

    def __call__(self, state: Array, offset: Array | None, t: Array | None) -> list[Array]:
        """The reading at `state` + `offset`. The time is in the unit of the run's dynamics."""
        reading = u = self.problem.result(state if offset is None else state + offset)
        if self.function is not None:
            borders = () if self.dynamics is None else border_readings(self.dynamics, state, t)
            reading = self.function(u, *jax.tree.leaves(borders))
        return [_split(x).astype(state.dtype) for x in jax.tree.leaves(reading)]

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """Those of the arrays that the loop sees."""
        like = self.problem.u if self.function is None else self.function.abstract_result
        return tuple(jax.eval_shape(_split, x).shape for x in jax.tree.leaves(like))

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
