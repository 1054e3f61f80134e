"""What a velocity v carries from cell to cell. All arrays are packed.

The flow through a face is the discharge q = area · v, times the value of u there. We interpolate
both linearly between the two centres, which is second order and adds no diffusion:

    flow from p to the next cell = q (u[p] + s Δu) − extra · Δu,

where s is the share of the link that lies in p. Beyond a cell Péclet number of 2, the cell
downstream would drain the one upstream, and could make it negative. There the `extra` weight raises
the link's own to just what prevents that. The scheme is then upwind, and only first order.

It is q that is interpolated, and not v, so that the flow from a well has no divergence.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.packing import opposite
from fedjax._core.arrays import quotient
from fedjax._space.geometry import Geometry
from fedjax._space.grid import Grid


class Flow(NamedTuple):
    """The `velocity` along each spatial axis, at the centres of the cells."""

    velocity: tuple[Array, ...]
    grid: Grid
    geometry: Geometry

    def _discharge(self, axis: int) -> Array:
        return self.velocity[axis] * self.geometry.links[axis].centre_area

    def to_next_cell(self, u: Array, g: Array, axis: int) -> Array:
        """The flow along `axis` from each cell to the next, whose link has the diffusivity g."""
        grid, offset = self.grid, self.grid.unit_offsets[axis]
        (weight, share, _), q = self.geometry.links[axis], self._discharge(axis)
        is_open = grid.is_open(offset).astype(u.dtype)
        q = (1 - share) * is_open * q + share * grid.neighbour(q, offset)
        needed = q * jnp.where(q > 0, share, share - 1)
        extra = jnp.where(needed > weight * g, needed - weight * g, 0)
        return q * u + (q * share - extra) * (grid.neighbour(u, offset) - is_open * u)

    def inward_velocity(self, axis: int, outward: int) -> Array:
        """The velocity into the domain, on the outer faces at one end of `axis`.

        It is extrapolated from the two outermost cells, but never changes its sign that way.
        """
        grid, q, share = self.grid, self._discharge(axis), self.geometry.links[axis].share
        inward = grid.unit_offsets[axis] if outward < 0 else opposite(grid.unit_offsets[axis])
        share = share if outward < 0 else 1 - grid.neighbour(jnp.asarray(share), inward)
        slope = jnp.where(grid.is_open(inward), q - grid.neighbour(q, inward), 0)
        outer = q + share * slope
        outer = jnp.where(jnp.sign(outer) == -jnp.sign(q), jnp.where(q == 0, outer, 0), outer)
        area = jnp.asarray(self.geometry.end(axis, outward).area)
        return -outward * quotient(grid.on_side(outer, axis, outward), area)
