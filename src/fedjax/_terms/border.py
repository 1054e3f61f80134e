"""The term that a `Border` makes on one side of a grid."""

from collections.abc import Callable
from typing import Self

from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.closure import Closure, time_type
from fedjax._equation.forcing import Forcing
from fedjax._models.internal_fields import InternalField, OnFilters, OnLinks, OnPixels, OnTensors
from fedjax._models.model import ArrayType
from fedjax._space.borders import Border, Side, SideValue
from fedjax._space.grid import Grid
from fedjax._terms.term import Moment, Term

CROSSES_BORDER = (
    "Dirichlet, Neumann and Robin borders need a diffusivity that acts along the axes in the "
    "border's cells, but this one has mixed tensor entries, diagonal links or filters there. Set "
    "them to 0 in the outermost cells, or hold those cells with fixed= or feed them with source=."
)


@pytree
class BorderTerm(Term):
    """u' += inflow / (h · mass), in the cells along one side.

    Its rate is at most 2g / h², as much as the missing link and its neighbour would add to
    Gershgorin's bound. So it needs no `max_rate`.
    """

    border: Border
    side: Side = static()

    reads_state, reads_diffusivity = False, True
    rule = (
        "A border's values must be finite, its transfer must not be negative, and in its cells the "
        "diffusivity must act along the axes."
    )

    @property
    def reads_time(self) -> bool:
        return any(map(callable, self.border.values.values()))

    def prepared(self, grid: Grid, state_type: ArrayType) -> Self:
        cells = None if grid.valid is None else grid.layout.side_of(grid.valid, *self.side)

        def on_side(name: str, value: object) -> AnyArray:
            array = checks.numpy_if_local(checks.float_array(name, value, gaps=True))
            array = grid.layout.side_to_internal(array, self.side.axis, name)
            checks.require_finite(name, array, "Give the border finite values.", cells)
            return array

        def prepare(field: str, value: SideValue) -> AnyArray | Closure[AnyArray]:
            name = f"{type(self.border).__name__}'s {field}"
            if not callable(value):
                return on_side(name, value)
            checks.require_arguments(name, value, "t")
            return Closure.trace(name, lambda t: on_side(name, value(t)), time_type(state_type))

        values = {field: prepare(field, value) for field, value in self.border.values.items()}
        border = replaced(self.border, **values)
        if not self.reads_time:
            border.check()
        return replaced(self, border=border)

    def packed(self, pack: Callable[[AnyArray], Array]) -> Self:
        return self  # `forcing` packs the values, since some may come from a function of t.

    def forcing(self, moment: Moment) -> Forcing:
        grid, (axis, outward), field = moment.grid, self.side, moment.diffusivity
        assert isinstance(field, OnPixels | OnLinks | OnTensors)
        cells, h = grid.border_cells(axis, outward), grid.spacing[axis]
        g = field.across_border(grid, axis, outward)

        def packed(value: AnyArray | Closure[AnyArray]) -> Array:
            value = value(moment.t) if isinstance(value, Closure) else value
            return grid.zero_invalid(grid.pack(value, g)) if value.size > 1 else grid.pack(value, g)

        values = {name: packed(value) for name, value in self.border.values.items()}  # type: ignore[arg-type]
        inflow = replaced(self.border, **values).inflow(g * (2 / h))
        per_volume = cells.astype(g.dtype) / h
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
