"""Poses a simulation on a graph or a matrix as one on a grid, whose one axis counts the rows.

The grid gives it masks, masses, fixed rows and every kind of term. Its links are never used, for
the model hands out the user's operator in their place.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import Shape
from fedjax._equation.operator import Operator, RowScaled
from fedjax._models.model import UNBOUNDED, GridModel, guarded_diffusivity
from fedjax._problem.bounds import require_within_given_bound
from fedjax._problem.grid_problem import GridProblem
from fedjax._problem.operator_problem import OperatorProblem
from fedjax._problem.operators import TracedNonlinear
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout


def grid_of_rows(rows: OperatorProblem) -> Grid:
    """The grid whose internal order is (row, channel), as the user's is."""
    shape = tuple(rows.u.shape)
    if len(shape) not in (1, 2):
        raise ValueError(
            f"With operator=, u must have the shape (rows,) or (rows, channels), got {shape}. "
            "Flatten it with reshape, or map over a batch with jax.vmap."
        )
    layout = Layout(shape, 1 if len(shape) == 2 else None, channels_last=True)
    valid = None if rows.valid is None else rows.valid.reshape(-1, 1)
    return Grid.of(layout, (1.0,), (False,), valid)


def with_operator(
    problem: GridProblem, rows: OperatorProblem, diffusivity: object, max_diffusivity: float | None
) -> GridProblem:
    """`problem`, with the operator of `rows`, times `diffusivity`, in place of a model."""
    factor = None
    if diffusivity is not None:
        factor = _checked_factor(diffusivity, max_diffusivity, problem.grid.layout)
    # The bounds of `rows` count its masses row by row, and the dynamics divide by the least again.
    radius = 2 / rows.bounds().tau_max * (1 if rows.mass is None else rows.mass.least)
    known = None if np.isnan(radius) else radius
    model = _GivenOperator(rows.operator, factor, known, tuple(rows.u.shape))
    dynamics = replaced(problem.dynamics, model=model, max_diffusivity=UNBOUNDED)
    return replaced(problem, dynamics=dynamics)


def _checked_factor(diffusivity: object, bound: float | None, layout: Layout) -> ArrayLike:
    remedy = "For a value on each link, use the weights of a GraphLaplacian, or a Nonlinear."
    if callable(diffusivity) or isinstance(diffusivity, GridModel):
        raise TypeError(f"With operator=, diffusivity is a number that multiplies it. {remedy}")
    factor = checks.float_array("diffusivity", diffusivity)
    checks.require_per_channel("diffusivity", factor, layout.channels, remedy)
    require_within_given_bound("diffusivity", factor, bound)
    return layout.per_channel(factor)


@pytree
class _GivenOperator(GridModel):
    """A = factor · `given`. Without the factor, ρ(A) is at most `unit_radius`, if known."""

    given: Operator | TracedNonlinear
    factor: ArrayLike | None
    unit_radius: float | None
    shape: Shape = static()  # Of the states for which `given` was made.

    @property
    def reads_image(self) -> bool:
        return isinstance(self.given, TracedNonlinear)

    @property
    def keeps_constants(self) -> bool:
        given = self.given
        typical = given.build.abstract_result if isinstance(given, TracedNonlinear) else given
        return typical.keeps_constants

    @property
    def reach(self) -> None:
        return None

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return max_diffusivity * (self.unit_radius or 0.0)

    def operator(self, image: Array, grid: Grid, max_diffusivity: float) -> Operator:
        given = self.given
        if isinstance(given, TracedNonlinear):
            given = given.build(image.reshape(self.shape))
        operator = _InUserShape(given, self.unit_radius, self.shape)
        if self.factor is None:
            return operator
        factor = guarded_diffusivity(grid.pack(self.factor, image), grid, max_diffusivity)
        return RowScaled(operator, factor)


@pytree
class _InUserShape(Operator):
    """`inner`, for states that have a channel axis even if the user's have none."""

    inner: Operator
    radius: ArrayLike | None
    shape: Shape = static()

    def __call__(self, v: Array) -> Array:
        return self.inner(v.reshape(self.shape)).reshape(v.shape)

    def row_rates(self, like: Array) -> Array:
        if self.radius is None:
            return super().row_rates(like)
        return jnp.asarray(self.radius, like.dtype)
