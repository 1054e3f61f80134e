"""`Term`: one summand of u' = div(g ∇u) / mass + Σ terms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks, rounding
from fedjax._core.pytree import pytree, replaced
from fedjax._core.types import AnyArray
from fedjax._equation.closure import Closure
from fedjax._equation.equation import LinearEquation
from fedjax._equation.forcing import Forcing
from fedjax._equation.offset import Conservation
from fedjax._models.internal_fields import AxialField, InternalField
from fedjax._models.model import ArrayType
from fedjax._space.flow import Flow
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout


class Moment(NamedTuple):
    """What a term may read. The arrays are packed by `grid`, so use them only elementwise.

    Attributes:
        state: The state without its offset. A term reads `u` instead.
        offset: What the loop has taken from the state, if anything; see `_equation/offset.py`.
        t: The time. Like the state, it is None for a term that declares that it does not read it.
        diffusivity: What the model has made of the state, for a term that `reads_diffusivity`.
        time_unit: The span of t that the loop counts as 1, if it has a unit of its own.
        flow: The velocity, if there is one.
        law: If g is a function of u, it gives g for any u on any grid, at this time.
    """

    grid: Grid
    state: Array | None
    offset: Array | None
    t: ArrayLike | None
    diffusivity: InternalField | None
    inverse_mass: Array | None
    dtype: np.dtype
    time_unit: Array | None = None
    flow: Flow | None = None
    law: Callable[[Array, Grid], InternalField] | None = None

    @property
    def axial_diffusivity(self) -> AxialField:
        assert isinstance(self.diffusivity, AxialField)
        return self.diffusivity

    @property
    def u(self) -> Array:
        """The state, with the values that the user knows."""
        if self.state is None:
            raise TypeError("A term that reads moment.u must not declare reads_state = False.")
        return self.state if self.offset is None else self.state + self.offset


@pytree
class Term:
    """What acts on u beside diffusion. A subclass is a `@pytree` that writes `forcing`.

    Its fields are numbers, or arrays with a value for each pixel, and gradients reach them. If its
    `Forcing` has a rate, `diffuse` needs `max_rate`. All else that a term can declare only makes it
    faster or more widely usable, for the defaults are on the safe side: it is taken to read the
    state and the time, and to conserve nothing. An offset in the data, as in kelvin, needs no care.
    docs/architecture.md has a whole example.

    Attributes:
        max_rate: How fast it acts: a bound on the `rate` of its `Forcing`. The steps are made
            stable for that, and a rate beyond it gives an error or NaN. `simulate` ignores it.
    """

    max_rate: float = dataclasses.field(default=0.0, kw_only=True)

    def forcing(self, moment: Moment) -> Forcing:
        """What it adds to u'. When this is called, each field is a packed array."""
        raise NotImplementedError

    @property
    def reads_state(self) -> bool:
        """Whether `forcing` uses `moment.u`."""
        return True

    @property
    def is_reaction(self) -> bool:
        """Whether it depends on u beyond its rate, so that `simulate` must estimate its speed."""
        return self.reads_state

    @property
    def reads_time(self) -> bool:
        """Whether `forcing` uses `moment.t`. A term that reads neither works in `diffuse` too."""
        return True

    @property
    def reads_diffusivity(self) -> bool:
        return False

    @property
    def is_finite_at_zero(self) -> bool:
        """Whether `forcing` and its derivatives are finite where the fields and the state are 0.

        They are 0 outside the domain. A term that divides by them must be shielded from that.
        """
        return False

    @property
    def levels(self) -> list[AnyArray]:
        """Values that u will come to resemble. An offset is taken out only if they share it."""
        return []

    def conserved(self, law: Conservation, grid: Grid) -> Conservation | None:
        """What becomes of `law` when this term is added. None if it may no longer hold."""
        return None

    @property
    def rule(self) -> str:
        """What it demands of its values, for the message when a guard finds them out of range."""
        return f"The rate of {type(self).__name__} must lie in [0, max_rate]."

    # The life of a term, in order. Few terms need to override any of this.

    def prepared(self, grid: Grid, state_type: ArrayType) -> Self:
        """This term with its arrays checked, and in the internal order."""
        name = type(self).__name__

        def checked(path: jax.tree_util.KeyPath, value: object) -> AnyArray:
            return checked_array(name + jax.tree_util.keystr(path), value, grid.layout, grid.valid)

        term = jax.tree.map_with_path(checked, replaced(self, max_rate=None))
        term = replaced(term, max_rate=checks.number("max_rate", self.max_rate))
        if not (term.max_rate or term.reads_diffusivity) and term._has_rate(grid, state_type):
            raise ValueError(
                f"The Forcing of {name} has a rate, and the steps need a bound on that. Pass one, "
                f"as in {name}(..., max_rate=1.0)."
            )
        return term

    def _has_rate(self, grid: Grid, state_type: ArrayType) -> bool:
        def rate(term: Term, u: Array, t: Array) -> Array | None:
            moment = Moment(grid, grid.internal_state(u), None, t, None, None, u.dtype)
            return term.forcing(term.visible(moment)).rate

        state = jax.ShapeDtypeStruct(state_type.shape, state_type.dtype)
        return jax.eval_shape(rate, self, state, np.zeros((), state.dtype)) is not None

    def starting_from(self, state: Array) -> Self:
        """This term for a run from `state`, to which it may refer."""
        return self

    def packed(self, pack: Callable[[AnyArray], Array]) -> Self:
        """This term for a backend. `pack` also puts zeros outside the domain."""
        return self._map_arrays(pack)

    def added_to(self, equation: LinearEquation, moment: Moment) -> LinearEquation:
        """`equation` with this term in it, for a scheme that applies it many times."""
        return self.in_loop_time(moment).added_to(equation)

    def added_to_rhs(self, rhs: Array, u: Array, moment: Moment) -> Array:
        """`rhs` with this term's value in it. Its pull acts on the loop's state `u`.

        That is also `moment.state`, unless a caller wants the derivative in what `forcing` reads.
        """
        return rhs + self.in_loop_time(moment).at(u)

    def added_to_rates(self, rates: Array, moment: Moment) -> Array:
        """Each cell's bound on how fast it changes, with the rate of this term's pull in it."""
        rate = self.in_loop_time(moment).rate
        return rates if rate is None else rates + rate

    def in_loop_time(self, moment: Moment) -> Forcing:
        """`safe_forcing`, per unit of the loop's time."""
        forcing = self.safe_forcing(moment)
        return forcing if moment.time_unit is None else forcing.times(moment.time_unit)

    def safe_forcing(self, moment: Moment) -> Forcing:
        """`forcing` as the loop needs it: zero outside the domain, guarded, and without offset."""
        grid = moment.grid
        if self.is_finite_at_zero:
            forcing = jax.tree.map(grid.zero_outside, self.forcing(self.visible(moment)))
        else:
            forcing = self._shielded_forcing(self.visible(moment))
        if forcing.rate is not None:
            bound = jnp.asarray(self.max_rate, forcing.rate.dtype)
            rate = grid.guard(forcing.rate, checks.in_range(forcing.rate, bound), self.rule)
            forcing = forcing._replace(rate=rounding.capped(rate, bound))
        return forcing.without_offset(moment.offset)

    def _shielded_forcing(self, moment: Moment) -> Forcing:
        """`forcing`, which may be NaN outside the domain, with both its ends masked.

        A mask on the result alone would leave 0 · NaN in a gradient. The mask on each input drops
        that again, before it is summed over the pixels or reaches a neighbour.
        """

        def masked(x: ArrayLike) -> Array:
            return moment.grid.only_inside(jnp.asarray(x, moment.dtype))

        if moment.state is not None:
            moment = moment._replace(state=masked(moment.u), offset=None)
        return jax.tree.map(masked, self._map_arrays(masked).forcing(moment))

    def visible(self, moment: Moment) -> Moment:
        """`moment` without what this term declares not to read, so that a false claim fails."""
        state, t = moment.state if self.reads_state else None, moment.t if self.reads_time else None
        return moment._replace(state=state, t=t)

    def _map_arrays(self, function: Callable[[AnyArray], AnyArray]) -> Self:
        def is_closure(node: object) -> bool:
            return isinstance(node, Closure)

        def apply(leaf: AnyArray) -> AnyArray:
            return leaf if is_closure(leaf) else function(leaf)

        map_over = functools.partial(jax.tree.map, apply, is_leaf=is_closure)
        return replaced(map_over(replaced(self, max_rate=None)), max_rate=self.max_rate)


def checked_array(name: str, value: object, layout: Layout, where: AnyArray | None) -> AnyArray:
    """`value` in the internal order, refused if it is not finite `where` it counts."""
    array = checks.numpy_if_local(checks.float_array(name, value, gaps=True))
    array = layout.to_internal(array, name)
    remedy = "Mark those pixels with valid=, a boolean mask that is False there."
    checks.require_finite(name, array, remedy, where)
    return array
