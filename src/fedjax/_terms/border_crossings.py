"""The value and the flux at a border, for any state. `observe` reads every border here.

The solver does so with a flow, a g that depends on u, or a `Flux`. Otherwise a border is linear in
u, and the solver takes the same `Border.inflow` through `BorderTerm`, as part of the operator.

On the CPU, XLA would fuse a side's arithmetic into the stencil's kernel, and repeat it for every
cell. So with `backend.separates_sides`, what enters and leaves a side is written to memory.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.pytree import pytree, replaced
from fedjax._core.types import AnyArray
from fedjax._equation.closure import Closure
from fedjax._equation.forcing import Forcing
from fedjax._models.internal_fields import AxialField
from fedjax._space.borders import Border, Flux, Neumann, Outflow, Side
from fedjax._space.grid import Grid
from fedjax._space.half_cell import Crossing, HalfCell
from fedjax._terms.border import CROSSES_BORDER, BorderTerm, oblique_parts
from fedjax._terms.term import Moment, Term


@pytree
class NonlinearBorders(Term):
    """u' += flux · area / mass, along the sides of these `borders`.

    It computes on the sides alone, so it needs the `grid` that is not packed.
    """

    borders: dict[Side, Border]
    grid: Grid

    reads_diffusivity, is_reaction = True, False

    @property
    def reads_time(self) -> bool:
        return any(BorderTerm(border, side).reads_time for side, border in self.borders.items())

    @property
    def rule(self) -> str:
        rules = (BorderTerm(border, side).rule for side, border in self.borders.items())
        return " ".join(dict.fromkeys(rules))

    def packed(self, pack: Callable[[AnyArray], Array]) -> Self:
        return self

    def safe_forcing(self, moment: Moment) -> Forcing:
        """The tangent to the flux at this state, for a solver that freezes it."""
        flux, rate = self._per_mass(moment)
        return Forcing(flux, rate, moment.state)

    def added_to_rhs(self, rhs: Array, u: Array, moment: Moment) -> Array:
        return rhs + self._per_mass(moment)[0]

    def added_to_rates(self, rates: Array, moment: Moment) -> Array:
        return rates + self._per_mass(moment)[1]

    def _per_mass(self, moment: Moment) -> tuple[Array, Array]:
        """The flux and its rate, in the cells along the borders, and in the loop's unit of time."""
        geometry, packing = self.grid.geometry_in(moment.dtype), moment.grid.packing

        def added(total: Array, layer: AnyArray, side: Side) -> Array:
            if packing.backend.separates_sides:
                return self.grid.layout.added_to_side(total, layer, *side)
            return total + jnp.where(self.grid.border_cells(*side), layer, 0)

        fluxes = rates = jnp.zeros_like(packing.unpack(moment.u))
        for side, border in self.borders.items():
            _, flux, rate = crossing_at(border, side, moment, self.grid)
            area = geometry.end(*side).area * (1 if moment.time_unit is None else moment.time_unit)
            fluxes, rates = added(fluxes, area * flux, side), added(rates, area * rate, side)
        factor = 1 if moment.inverse_mass is None else moment.inverse_mass
        if packing.backend.separates_sides:  # The CPU's `pack_in_step` would fuse with the sides.
            fluxes, rates = map(packing.materialize_unpacked, (fluxes, rates))
        return factor * packing.pack_in_step(fluxes), factor * packing.pack_in_step(rates)


def crossing_at(border: Border, side: Side, moment: Moment, grid: Grid) -> Crossing:
    """What happens at a prepared `border`, on the `grid` that is not packed."""
    half = _half_cell(border, side, moment, grid)
    # The face at the centre of a cylinder or a sphere has no area.
    is_open = grid.on_side(grid.only_inside(1), *side) > 0
    is_open &= grid.geometry_in(moment.dtype).end(*side).area > 0

    def at_this_time(value: AnyArray | Closure[AnyArray]) -> Array:
        value = value(moment.t) if isinstance(value, Closure) else value
        return jnp.where(is_open, jnp.asarray(value, moment.dtype), 0)

    def law(value: Array) -> Array:
        assert isinstance(border, Flux)
        flux = border.function(grid.layout.side_to_user(value, side.axis), moment.t)  # type: ignore[arg-type]
        return jnp.where(is_open, flux, 0)

    if isinstance(border, Flux):
        value, flux, rate = half.with_flux(law, is_open, grid.channel_axis)
    elif isinstance(border, Outflow):
        value, flux, rate = half.with_outflow()
    else:
        values = {name: at_this_time(value) for name, value in border.values.items()}
        value, flux, rate = half.with_linear_border(replaced(border, **values))
    flux, rate = (jnp.where(is_open, x, 0) for x in (flux, rate))
    return Crossing(jnp.where(is_open, value, half.u), flux, rate)


def _half_cell(border: Border, side: Side, moment: Moment, grid: Grid) -> HalfCell:
    packing, backend = moment.grid.packing, moment.grid.packing.backend
    unpack = packing.unpack_in_step if backend.separates_sides else packing.unpack

    def side_of(unpacked: Array) -> Array:
        if not backend.separates_sides:
            return grid.on_side(unpacked, *side)
        # The VJP of a slice pads the cotangent to the whole grid. This identity writes that down.
        whole = backend.custom_vjp(lambda x: x, lambda _, c: (backend.materialize(c),))(unpacked)
        return packing.materialize_unpacked(grid.on_side(whole, *side))

    def on_side(packed: Array) -> Array:
        return side_of(unpack(jnp.broadcast_arrays(packed, moment.u)[0]))

    def g_at(value: Array) -> Array:
        assert moment.law is not None
        u = jnp.where(grid.border_cells(*side), value, unpack(moment.u))
        field = moment.law(u, replaced(grid, guards_each_pixel=True))
        assert isinstance(field, AxialField)
        return side_of(field.across_border(grid, *side))

    assert moment.state is not None
    state, field = on_side(moment.state), moment.axial_diffusivity
    g = field.across_border(moment.grid, *side)
    if not isinstance(border, Neumann | Outflow):  # Whose fluxes do not depend on g.
        for is_oblique in oblique_parts(field, moment.grid, side):
            g = moment.grid.guard(g, ~is_oblique, CROSSES_BORDER)
    return HalfCell(
        state,
        offset=jnp.zeros_like(state) if moment.offset is None else on_side(moment.offset),
        g=on_side(g),
        g_at=None if moment.law is None else g_at,
        width=jnp.asarray(grid.geometry_in(moment.dtype).end(*side).width),
        velocity=None if moment.flow is None else moment.flow.inward_velocity(*side),
    )
