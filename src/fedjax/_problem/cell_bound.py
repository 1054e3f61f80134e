"""A sharper bound on the spectral radius, where the diffusivity and the masses are both known.

`GridDynamics.bounds` divides the largest diffusivity by the least mass. In a layered wall or on a
radial grid those belong to different cells, and the quotient can be thousands of times too large.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core import checks
from fedjax._equation.equation import EquationBounds
from fedjax._models.fields import FixedField
from fedjax._models.internal_fields import OnFilters
from fedjax._models.model import GridModel
from fedjax._problem.bounds import Mass
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._space.borders import Side
from fedjax._space.grid import Grid
from fedjax._terms.border import BorderTerm


def bounds_cell_by_cell(dynamics: GridDynamics) -> EquationBounds:
    """`dynamics.bounds()`, with a longer `tau_max` if Gershgorin's bound cell by cell allows."""
    bounds, mass = dynamics.bounds(), dynamics.mass
    if mass is None or mass.spread == 1 or not isinstance(dynamics.model, FixedField):
        return bounds
    known = checks.known_values((dynamics.model, mass, dynamics.grid))
    if known is None:
        return bounds
    with jax.ensure_compile_time_eval():
        like = jnp.zeros((), dynamics.dtype)
        sides = tuple(term.side for term in dynamics.terms if isinstance(term, BorderTerm))
        radius = float(_radius(*known, like, sides, dynamics.max_diffusivity)) * (1 + 1e-5)
    radius += sum(term.max_rate for term in dynamics.terms)
    if not 0 < radius < 2 / bounds.tau_max:
        return bounds
    return dataclasses.replace(bounds, tau_max=2 / radius)


@functools.partial(jax.jit, static_argnames=("sides", "max_diffusivity"))
def _radius(
    model: GridModel,
    mass: Mass,
    grid: Grid,
    like: Array,
    sides: tuple[Side, ...],
    max_diffusivity: float,
) -> Array:
    field = model.evaluate(like, grid, max_diffusivity)
    assert not isinstance(field, OnFilters)
    row_sums = 2 * field.operator(grid).absolute_degree()
    for axis, outward in sides:  # A border adds at most the conductance of the half cell.
        g, h = field.across_border(grid, axis, outward), grid.spacing[axis]
        row_sums += jnp.where(grid.border_cells(axis, outward), 2 * g / h**2, 0)
    return (row_sums * mass.inverse(like.dtype, grid.valid)).max()
