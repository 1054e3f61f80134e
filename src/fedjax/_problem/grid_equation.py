"""The equation that `GridDynamics` become on a backend. It builds A, and adds the terms."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core.pytree import pytree, replaced, static
from fedjax._equation.equation import LinearEquation, VaryingEquation
from fedjax._equation.operator import WithMass
from fedjax._equation.stiffness import estimated_rate
from fedjax._models.internal_fields import InternalField
from fedjax._models.model import GridModel
from fedjax._space.grid import Grid
from fedjax._terms.term import Moment, Term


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
        built: The part that is the same at every step, once that has been worked out.
    """

    grid: Grid
    model: GridModel | None
    image: Array | None
    inverse_mass: Array | None
    terms: tuple[Term, ...]
    offset: Array | None
    max_diffusivity: float = static()
    dtype: np.dtype = static()
    built: Diffusion | None = None

    def with_constants_built(self) -> "LinearEquation | GridEquation":
        """This equation with all that never changes worked out, so that no step does it again."""
        assert self.model is not None
        if self.image is None or self.model.reads_time:
            return self
        equation, diffusivity = self.diffusion_at(None, None)
        moment = self.moment(None, None, diffusivity)
        constant = [*itertools.takewhile(lambda x: not (x.reads_state or x.reads_time), self.terms)]
        for term in constant:
            equation = term.added_to(equation, moment)
        rest = self.terms[len(constant) :]
        if not rest:
            return equation
        is_read = any(term.reads_diffusivity for term in rest)
        equation = LinearEquation(equation.operator.materialize(), equation.source)
        built = Diffusion(equation, diffusivity if is_read else None)
        return replaced(self, model=None, image=None, terms=rest, built=built)

    def diffusion_at(self, u: Array | None, t: ArrayLike | None) -> Diffusion:
        if self.built is not None:
            return self.built
        assert self.model is not None
        model = self.model.at_time(t)
        arguments, diffusivity = (self._image_at(u), self.grid, self.max_diffusivity), None
        if any(term.reads_diffusivity for term in self.terms):
            diffusivity = model.evaluate(*arguments)
        operator = model.operator(*arguments)  # The compiler shares what the two have in common.
        if self.inverse_mass is not None:
            operator = WithMass(operator, self.inverse_mass)
        return Diffusion(LinearEquation(operator), diffusivity)

    def _image_at(self, u: Array | None) -> Array:
        if self.image is not None:
            return self.image
        assert self.model is not None
        assert u is not None
        return u if self.offset is None or self.model.reads_only_differences else u + self.offset

    def moment(self, u: Array | None, t: ArrayLike | None, field: InternalField | None) -> Moment:
        return Moment(self.grid, u, self.offset, t, field, self.inverse_mass, self.dtype)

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
        rhs = equation.rhs(u)
        for term in self.terms:
            rhs = term.added_to_rhs(rhs, u, self.moment(u, t, diffusivity))
        return rhs

    def reaction_rate(self, u: Array, t: ArrayLike) -> Array:
        if not any(term.reads_state for term in self.terms):
            return super().reaction_rate(u, t)
        _, diffusivity = self.diffusion_at(u, t)

        def reactions(v: Array) -> Array:
            # Only the state that the terms read varies. Their `rate` has a bound of its own.
            rhs = jnp.zeros_like(u)
            for term in self.terms:
                rhs = term.added_to_rhs(rhs, u, self.moment(v, t, diffusivity))
            return rhs

        _, pullback = jax.vjp(reactions, u)
        channels = self.grid.layout.channels
        return estimated_rate(lambda v: self.grid.zero_invalid(pullback(v)[0]), u, channels)
