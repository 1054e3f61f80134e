"""The dynamics of a matrix, a graph or a function, with masses and a fidelity."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core.pytree import pytree, replaced
from fedjax._core.types import AnyArray
from fedjax._equation.equation import Dynamics, LinearEquation, VaryingEquation
from fedjax._equation.offset import Conservation, common_offset
from fedjax._equation.operator import Operator, WithMass
from fedjax._problem.operators import TracedNonlinear

_ROWS = (0,)


@pytree
class OperatorDynamics(Dynamics, VaryingEquation):
    """u' = A u / mass − fidelity · (u − start), where A may be built from u.

    Attributes:
        fidelity: One rate for all rows of a channel. Only a fixed operator may have one.
        start: The state at time 0, if there is a fidelity.
        valid: The rows in the domain. The operator has no links to the others.
        offset: What `without_offset` took from the state. A is built from their sum.
    """

    operator: Operator | TracedNonlinear
    inverse_mass: Array | None = None
    fidelity: Array | None = None
    start: Array | None = None
    valid: AnyArray | None = None
    offset: Array | None = None

    def diffusion_operator(self, u: Array) -> Operator:
        """A / mass, as it is at the state `u`."""
        operator = self.operator
        if isinstance(operator, TracedNonlinear):
            operator = operator.build(u if self.offset is None else u + self.offset)
        return self._with_mass(operator)

    def _with_mass(self, operator: Operator) -> Operator:
        return operator if self.inverse_mass is None else WithMass(operator, self.inverse_mass)

    def frozen_at(self, u: Array, t: ArrayLike = 0.0) -> LinearEquation:
        return LinearEquation(self.diffusion_operator(u))

    def for_backend(self, backend: Backend) -> tuple[LinearEquation | VaryingEquation, Packing]:
        if isinstance(self.operator, TracedNonlinear):
            return self, Packing()
        operator = self._with_mass(self.operator)
        if self.fidelity is None or self.start is None:
            return LinearEquation(operator), Packing()
        return LinearEquation(operator.damped(self.fidelity), self.fidelity * self.start), Packing()

    @property
    def _typical_operator(self) -> Operator:
        """The operator, or the form of those that are built, with types in place of arrays."""
        operator = self.operator
        return operator.build.abstract_result if isinstance(operator, TracedNonlinear) else operator

    def without_offset(self, u: Array) -> tuple[Dynamics, Array | None]:
        if not self._typical_operator.keeps_constants:
            return self, None
        valid = None if self.valid is None else jnp.asarray(self.valid)
        offset = common_offset([u], valid, _ROWS)
        offset = offset if valid is None else jnp.where(valid, offset, 0)
        start = None if self.start is None else self.start - offset
        return replaced(self, start=start, offset=offset), offset

    def conservation(self) -> Conservation | None:
        operator = self._typical_operator
        if not operator.keeps_constants:
            return None
        if isinstance(self.operator, Operator):
            mass = self._with_mass(operator).mass
        elif isinstance(operator, WithMass):  # These masses change with the state.
            return None
        else:
            mass = None if self.inverse_mass is None else 1 / self.inverse_mass
        if self.valid is not None:
            mass = jnp.where(self.valid, 1.0 if mass is None else mass, 0)
        return Conservation(mass, None, _ROWS)
