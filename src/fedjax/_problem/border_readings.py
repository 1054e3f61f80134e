"""The argument `borders` that `observe` may ask for."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._core.arrays import quotient
from fedjax._core.pytree import replaced
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._space.borders import Neumann, Side
from fedjax._terms.border import CROSSES_BORDER
from fedjax._terms.border_crossings import crossing_at
from fedjax._terms.term import Moment
from fedjax._terms.transport import carried


class BorderReading(NamedTuple):
    """One side. Both arrays have the shape of u without the axis across it.

    Attributes:
        value: u on the border itself, which lies half a cell beyond the outermost centres.
        flux: What enters the domain there, per unit of area and of time, with all that a flow
            carries. It is negative for what leaves.
    """

    value: Array
    flux: Array


# For each spatial axis, its low and its high side.
Borders: TypeAlias = tuple[tuple[BorderReading, BorderReading], ...]


def takes_borders(observe: Callable[..., object]) -> bool:
    """Whether `observe` has an argument of that name."""
    try:
        return "borders" in inspect.signature(observe).parameters
    except ValueError:  # It has no signature.
        return False


def border_readings(dynamics: GridDynamics, state: Array, t: ArrayLike | None) -> Borders:
    """All sides at this `state`, which lacks the offset of `dynamics`.

    The compiler drops the work for those that nobody reads.
    """
    grid = replaced(dynamics.grid, guards_each_pixel=True)
    equation = dynamics.equation_on(grid)
    moment = equation.moment(state, t, equation.diffusivity_at(state, t))
    borders = dynamics.borders

    def reading(side: Side) -> BorderReading:
        if grid.packing.periodic[side.axis] or grid.layout.ghost_widths[side.axis]:
            arrays = _on_link(side, moment)
        else:
            arrays = crossing_at(borders.get(side, Neumann(0.0)), side, moment, grid)[:2]
        like = grid.on_side(state, *side)
        full = (jnp.broadcast_to(x, like.shape) for x in arrays)
        return BorderReading(*(grid.layout.side_to_user(x, side.axis) for x in full))

    return tuple((reading(Side(axis, -1)), reading(Side(axis, 1))) for axis in range(grid.ndim))


def _on_link(side: Side, moment: Moment) -> tuple[Array, Array]:
    """The value and the flux at a periodic or a zero border, which an ordinary link crosses."""
    assert moment.state is not None
    grid, (axis, outward), field = moment.grid, side, moment.axial_diffusivity
    geometry, offset = grid.geometry_in(moment.dtype), grid.unit_offsets[axis]
    weight, share, _ = geometry.links[axis]
    step = grid.difference(moment.state, offset)
    flow = -weight * field.on_links(grid, axis) * step
    if moment.flow is not None:
        flow += carried(moment, axis)
    for part in field.oblique(grid, axis):
        flow = grid.guard(flow, part == 0, CROSSES_BORDER)

    # A link belongs to its first cell. For the low side of a zero border, that is a ghost cell.
    place = -1 if grid.packing.periodic[axis] else (0 if outward < 0 else -2)
    value, flow = (
        lax.index_in_dim(x, place, grid.packing.axes[axis] % x.ndim)
        for x in jnp.broadcast_arrays(moment.u + share * step, flow)
    )
    return value, -outward * quotient(flow, jnp.asarray(geometry.end(*side).area))
