"""The equation that `GridDynamics` become on a backend. It builds A, and adds the terms."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.arrays import largest_size, quotient
from fedjax._core.pytree import pytree, replaced, static
from fedjax._equation.equation import FastestRates, LinearEquation, VaryingEquation
from fedjax._equation.operator import Operator, WithMass
from fedjax._equation.stiffness import reaction_rate
from fedjax._models.internal_fields import InternalField, stencil_on_cells
from fedjax._models.model import GridModel
from fedjax._space.flow import Flow
from fedjax._space.grid import Grid
from fedjax._terms.sources import FixedPixels
from fedjax._terms.state_function import StateFunction
from fedjax._terms.term import Moment, Term

_RULE_OF_MASS = "mass must be finite and positive."


class Diffusion(NamedTuple):
    """u' = A u / mass, perhaps with some terms added, and the diffusivity if a term reads it."""

    equation: LinearEquation
    diffusivity: InternalField | None


@pytree
class GridEquation(VaryingEquation):
    """u' = A u / mass + Σ terms. All arrays are packed.

    Attributes:
        image: What the model reads, or None if that is the state.
        terms: Those that are not yet part of `built`, in the order in which they act.
        offset: What has been taken from the state, if the model or a term needs to know.
        time_unit: The span of the user's time that this equation counts as 1, if not 1 itself.
        built: The part that is the same at every step, once that has been worked out.
        velocity: Along each axis, or the function that gives those.
        varying_mass: A factor of the mass that depends on u and t.
        has_law: Whether the model is a material's g(u), which a border may evaluate at its value.
    """

    grid: Grid
    model: GridModel | None
    image: Array | None
    inverse_mass: Array | None
    terms: tuple[Term, ...]
    offset: Array | None
    max_diffusivity: float = static()
    dtype: np.dtype = static()
    time_unit: Array | None = None
    built: Diffusion | None = None
    velocity: tuple[Array, ...] | StateFunction | None = None
    varying_mass: StateFunction | None = None
    has_law: bool = static(default=False)

    def with_constants_built(self) -> "LinearEquation | GridEquation":
        """This equation with all that never changes worked out, so that no step does it again."""
        assert self.model is not None
        if self.image is None or self.model.reads_time:
            return self
        equation, diffusivity = self.diffusion_at(None, None)
        constant = [*itertools.takewhile(lambda x: not (x.reads_state or x.reads_time), self.terms)]
        constant = constant if self.varying_mass is None else []
        for term in constant:
            moment = replaced(self, velocity=None).moment(None, None, diffusivity)
            equation = term.added_to(equation, moment)
        rest = self.terms[len(constant) :]
        if not rest and self.varying_mass is None:
            return equation
        is_read = any(term.reads_diffusivity for term in rest)
        equation = LinearEquation(equation.operator.materialize(), equation.source)
        built = Diffusion(equation, diffusivity if is_read else None)
        return replaced(self, model=None, image=None, terms=rest, built=built)

    def diffusivity_at(self, u: Array | None, t: ArrayLike | None) -> InternalField:
        assert self.model is not None
        model = self.model.at_time(self._user_time(t))
        return model.evaluate(self._image_at(u), self.grid, self.max_diffusivity)

    def diffusion_at(self, u: Array | None, t: ArrayLike | None) -> Diffusion:
        """A mass that varies is left out, for `rhs` to apply."""
        if self.built is not None:
            return self.built
        assert self.model is not None
        operator: Operator
        diffusivity: InternalField | None
        if self.grid.geometry is not None:
            diffusivity = self.diffusivity_at(u, t)
            operator = stencil_on_cells(diffusivity, self.grid)
        else:
            is_read = any(term.reads_diffusivity for term in self.terms)
            diffusivity = self.diffusivity_at(u, t) if is_read else None
            # A model may have a quicker way to its operator. The compiler shares what is common.
            model = self.model.at_time(self._user_time(t))
            operator = model.operator(self._image_at(u), self.grid, self.max_diffusivity)
        if self.time_unit is not None:
            operator = operator.scaled(self.time_unit)
        if self.inverse_mass is not None and self.varying_mass is None:
            operator = WithMass(operator, self.inverse_mass)
        return Diffusion(LinearEquation(operator), diffusivity)

    def _image_at(self, u: Array | None) -> Array:
        if self.image is not None:
            return self.image
        assert self.model is not None
        assert u is not None
        return u if self.offset is None or self.model.reads_only_differences else u + self.offset

    def moment(self, u: Array | None, t: ArrayLike | None, field: InternalField | None) -> Moment:
        """What the terms read at this state and time, where the diffusivity is `field`."""
        grid, t, velocity = self.grid, self._user_time(t), self.velocity
        moment = Moment(
            grid, u, self.offset, t, field, self.inverse_mass, self.dtype, self.time_unit
        )
        if self.varying_mass is not None:
            mass = jnp.where(grid.only_inside(1) > 0, self.varying_mass(grid, moment.u, t), 1)
            mass = grid.guard(mass, checks.in_range(mass, positive=True), _RULE_OF_MASS)
            constant = jnp.ones_like(mass) if self.inverse_mass is None else self.inverse_mass
            moment = moment._replace(inverse_mass=quotient(constant, mass))
        if velocity is not None:
            if isinstance(velocity, StateFunction):
                velocity = tuple(map(grid.zero_invalid, velocity(grid, moment.u, t)))
            moment = moment._replace(flow=Flow(velocity, grid, grid.geometry_in(self.dtype)))
        if self.has_law:
            assert self.model is not None
            model, bound = self.model.at_time(t), self.max_diffusivity
            moment = moment._replace(law=lambda u, grid: model.evaluate(u, grid, bound))
        return moment

    def _user_time(self, t: ArrayLike | None) -> ArrayLike | None:
        return t if t is None or self.time_unit is None else t * self.time_unit

    def frozen_at(self, u: Array, t: ArrayLike = 0.0) -> LinearEquation:
        equation, diffusivity = self.diffusion_at(u, t)
        for term in self.terms:
            equation = term.added_to(equation, self.moment(u, t, diffusivity))
        return equation

    def frozen_and_scaled(self, u: Array, time: Array) -> LinearEquation:
        if self.model is None or self.terms or self.inverse_mass is not None:
            return super().frozen_and_scaled(u, time)
        arguments = self._image_at(u), self.grid, self.max_diffusivity
        return LinearEquation(self.model.scaled_operator(*arguments, time))

    def rhs(self, u: Array, t: ArrayLike = 0.0) -> Array:
        equation, diffusivity = self.diffusion_at(u, t)
        if self.built is None:
            equation = LinearEquation(equation.operator.materialize())
        moment = self.moment(u, t, diffusivity)
        rhs = self._over_varying_mass(equation.rhs(u), moment)
        for term in self.terms:
            rhs = term.added_to_rhs(rhs, u, moment)
        return rhs

    def _over_varying_mass(self, array: Array, moment: Moment) -> Array:
        return array if self.varying_mass is None else array * cast(Array, moment.inverse_mass)

    @property
    def reads_time(self) -> bool:
        parts = self.model, self.velocity, self.varying_mass, *self.terms
        return any(getattr(part, "reads_time", False) for part in parts)

    @property
    def has_reaction(self) -> bool:
        return any(term.is_reaction for term in self.terms)

    def rate_estimator(self, like: Array) -> Callable[[Array, Array], FastestRates]:
        built = None if self.built is None else self.built.equation.operator.row_rates(like)
        largest_built = None if built is None else largest_size(built)

        def fastest_rates(u: Array, t: Array) -> FastestRates:
            equation, diffusivity = self.diffusion_at(u, t)
            rates = equation.operator.row_rates(u) if built is None else built
            moment = self.moment(u, t, diffusivity)
            rates = self._over_varying_mass(rates, moment)
            for term in self.terms:
                rates = term.added_to_rates(rates, moment)
            bound = largest_built if rates is built else largest_size(rates)
            assert bound is not None
            if not self.has_reaction:
                return FastestRates(bound, bound)
            return FastestRates(bound, bound + self._reaction_rate(u, t))

        return fastest_rates

    def reactions(self, u: Array, t: Array) -> Array:
        _, diffusivity = self.diffusion_at(lax.stop_gradient(u), t)
        moment = self.moment(u, t, diffusivity)
        rhs = zero = jnp.zeros_like(u)
        for term in self.terms:
            if term.is_reaction or isinstance(term, FixedPixels):
                rhs = term.added_to_rhs(rhs, zero, moment)
        return rhs

    def _reaction_rate(self, u: Array, t: Array) -> Array:
        _, pullback = jax.vjp(lambda u: self.reactions(u, t), u)
        channels = self.grid.layout.channels
        return reaction_rate(lambda v: self.grid.zero_invalid(pullback(v)[0]), u, channels)
