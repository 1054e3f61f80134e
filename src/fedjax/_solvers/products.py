"""Linear diffusion by matrix products, in place of steps: when that is quicker, and how it runs."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.sharding import may_be_sharded
from fedjax._core.arrays import is_static_shape
from fedjax._models.fields import Isotropic, Linear
from fedjax._models.internal_fields import OnPixels
from fedjax._problem.grid_problem import GridProblem
from fedjax._problem.problem import Problem
from fedjax._space.heat_kernel import diffused_exactly

# In multiplications within a matrix product: what a step costs for each value and axis, and what it
# costs to make one entry of a matrix.
_STEP, _ENTRY = 8, 40


def products_are_quicker(problem: Problem, times: int, steps: float) -> bool:
    """Whether products solve `problem`, and in less time than so many `steps`.

    `times` is the number of different times in one state, such as one for each channel.
    """
    if not isinstance(problem, GridProblem) or not _is_constant_on_a_box(problem):
        return False
    layout, model = problem.grid.layout, problem.dynamics.model
    matrices = times * (model.values.size if isinstance(model, Isotropic) else 1)
    matrices = min(matrices, math.prod(layout.batch) * layout.channels)
    # Along an axis of n cells, each value takes n multiplications, and its share of the matrices.
    cost = sum(n + _ENTRY * n * n * matrices / problem.u.size for n in layout.spatial)
    return cost <= _STEP * steps * len(layout.spatial)


def _is_constant_on_a_box(problem: GridProblem) -> bool:
    dynamics, layout = problem.dynamics, problem.grid.layout
    model, extras = dynamics.model, (dynamics.mass, dynamics.fixed, problem.grid.valid)
    if dynamics.terms or any(layout.ghost_widths) or any(x is not None for x in extras):
        return False
    is_constant = isinstance(model, Linear) or (
        isinstance(model, Isotropic)
        and all(model.values.shape[axis] == 1 for axis in problem.grid.packing.axes)
    )
    # A product would gather a sharded axis on every device, where steps exchange only halos.
    is_whole = not may_be_sharded(problem.u, layout.spatial_axes)
    return is_constant and is_static_shape(layout.shape) and is_whole


def by_products(problem: Problem, state: Array, time: Array) -> Array:
    """The state after `time`, for a problem that `products_are_quicker` has accepted."""
    assert isinstance(problem, GridProblem)
    dynamics, grid = problem.dynamics, problem.grid
    field = dynamics.model.evaluate(state, grid, dynamics.max_diffusivity)
    assert isinstance(field, OnPixels)
    time = jnp.expand_dims(time, range(state.ndim - time.ndim))
    taus = [time * (field.g / h**2) for h in grid.spacing]
    # A constant does not diffuse. Taking it out keeps the digits of data such as 300 ± 0.1 K.
    _, offset = dynamics.without_offset(state)
    assert offset is not None
    return diffused_exactly(state - offset, taus, grid.packing) + offset
