"""The term that a `Border` makes on one side of a grid."""

from collections.abc import Callable
from typing import Self, cast

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.closure import Closure, time_type
from fedjax._equation.forcing import Forcing
from fedjax._models.internal_fields import InternalField, OnFilters
from fedjax._models.model import ArrayType
from fedjax._space.borders import FOR_EACH_SPECIES, Border, Flux, Side, SideValue
from fedjax._space.grid import Grid
from fedjax._terms.term import Moment, Term

CROSSES_BORDER = (
    "Dirichlet, Neumann and Robin borders need a diffusivity that acts along the axes in the "
    "border's cells, but this one has mixed tensor entries, diagonal links or filters there. Set "
    "them to 0 in the outermost cells, or hold those cells with fixed= or feed them with source=."
)


@pytree
class BorderTerm(Term):
    """u' += inflow · area / (volume · mass), in the cells along one side.

    Its rate is at most 2g / h², as much as the missing link and its neighbour would add to
    Gershgorin's bound. So it needs no `max_rate`.
    """

    border: Border
    side: Side = static()

    reads_state, reads_diffusivity = False, True

    @property
    def rule(self) -> str:
        if isinstance(self.border, Flux):
            return "The function of a Flux must be finite, and meet the half cell's flux somewhere."
        return (
            "A border's values must be finite, its transfer must not be negative, and in its cells "
            "the diffusivity must act along the axes."
        )

    @property
    def reads_time(self) -> bool:
        if isinstance(self.border, Flux):
            return cast(Closure[Array], self.border.function).reads(1)
        return any(map(callable, self.border.values.values()))

    def prepared(self, grid: Grid, state_type: ArrayType) -> Self:
        cells = None if grid.valid is None else grid.layout.side_of(grid.valid, *self.side)

        def on_side(name: str, value: object) -> AnyArray:
            if isinstance(value, list | tuple) and any(x is None for x in value):
                raise TypeError(f"{name} holds None. {FOR_EACH_SPECIES}")
            array = checks.numpy_if_local(checks.float_array(name, value, gaps=True))
            array = grid.layout.side_to_internal(array, self.side.axis, name)
            remedy = f"Give the border finite values. {FOR_EACH_SPECIES}"
            checks.require_finite(name, array, remedy, cells)
            return array

        def prepare(field: str, value: SideValue) -> AnyArray | Closure[AnyArray]:
            name = f"{type(self.border).__name__}'s {field}"
            if not callable(value):
                return on_side(name, value)
            if isinstance(self.border, Flux):
                return prepare_law(name, value)
            if not checks.accepts_arguments(value, 1):
                raise TypeError(
                    f"{name} is called with (t). Write it as lambda t: …. For a flux that depends "
                    "on the border's value, use Flux(lambda u, t: …)."
                )
            return Closure.trace(name, lambda t: on_side(name, value(t)), time_type(state_type))

        def prepare_law(name: str, law: Callable[..., object]) -> Closure[AnyArray]:
            def flux(u: Array, t: Array) -> Array:
                return jnp.asarray(on_side(name, law(u, t)), u.dtype)

            checks.require_arguments(name, law, "u", "t")
            t = time_type(state_type)
            traced = Closure.trace(
                name, flux, t.update(shape=grid.layout.side(self.side.axis).shape), t
            )
            if not traced.has_forward_mode:
                raise TypeError(
                    f"{name} is solved by Newton's method, which needs jax.jvp of it. Write it "
                    "without a custom_vjp or a callback."
                )
            return cast(Closure[AnyArray], traced)

        values = {field: prepare(field, value) for field, value in self.border.values.items()}
        term = replaced(self, border=replaced(self.border, **values))
        if not term.reads_time:
            term.border.check()
        return term

    def packed(self, pack: Callable[[AnyArray], Array]) -> Self:
        return self  # `forcing` packs the values, since some may come from a function of t.

    def forcing(self, moment: Moment) -> Forcing:
        grid, field = moment.grid, moment.axial_diffusivity
        cells, g = grid.border_cells(*self.side), field.across_border(grid, *self.side)
        h: Array | float = grid.spacing[self.side.axis]
        area: Array | float = 1 / h
        if grid.geometry is not None:
            area, h = (grid.pack(x, g) for x in grid.geometry.end(*self.side))

        def packed(value: AnyArray | Closure[AnyArray]) -> Array:
            value = value(moment.t) if isinstance(value, Closure) else value
            return grid.zero_invalid(grid.pack(value, g)) if value.size > 1 else grid.pack(value, g)

        values = {name: packed(value) for name, value in self.border.values.items()}
        inflow = replaced(self.border, **values).inflow(g * (2 / h))
        per_volume = cells.astype(g.dtype) * area
        for is_oblique in oblique_parts(field, grid, self.side):  # Not on g, which Neumann ignores.
            per_volume = grid.guard(per_volume, ~is_oblique, CROSSES_BORDER)
        return inflow.times(
            per_volume if moment.inverse_mass is None else per_volume * moment.inverse_mass
        )

    def safe_forcing(self, moment: Moment) -> Forcing:
        return self.forcing(self.visible(moment)).without_offset(moment.offset)

    def in_loop_time(self, moment: Moment) -> Forcing:
        # The unit joins the inverse mass, since flux / h alone may lie beyond float32.
        unit, inverse_mass = moment.time_unit, moment.inverse_mass
        if unit is not None:
            inverse_mass = unit if inverse_mass is None else unit * inverse_mass
        return self.safe_forcing(moment._replace(inverse_mass=inverse_mass))


def oblique_parts(field: InternalField, grid: Grid, side: Side) -> list[Array]:
    """Masks of the cells on `side` whose flux through the border has no formula here.

    With mixed entries in a tensor, that flux would depend on the slope along the side too.
    """
    if isinstance(field, OnFilters):
        raise ValueError(CROSSES_BORDER)
    return [(x != 0) & grid.border_cells(*side) for x in field.oblique(grid, side.axis)]
