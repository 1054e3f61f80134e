"""The term that a velocity makes inside the domain. `border_crossings.py` has its borders."""

from jaxtyping import Array

from fedjax._backend.packing import opposite
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree
from fedjax._equation.forcing import Forcing
from fedjax._terms.term import Moment, Term


@pytree
class Transport(Term):
    """u' −= div(v u) / mass. What one cell loses the next gains, so mass is conserved."""

    reads_time, reads_diffusivity = False, True
    is_reaction = True  # Its speed must be estimated too, and it adds up the steps' errors too.
    rule = "The velocity must be finite."

    def safe_forcing(self, moment: Moment) -> Forcing:
        grid = moment.grid
        flows = [(offset, carried(moment, axis)) for axis, offset in enumerate(grid.unit_offsets)]
        gain = sum_of(grid.neighbour(flow, opposite(offset)) - flow for offset, flow in flows)
        return Forcing(source=gain if moment.inverse_mass is None else moment.inverse_mass * gain)


def carried(moment: Moment, axis: int) -> Array:
    """The flow from each cell to the next along `axis`."""
    assert moment.flow is not None
    g = moment.axial_diffusivity.on_links(moment.grid, axis)
    return moment.flow.to_next_cell(moment.u, g, axis)
