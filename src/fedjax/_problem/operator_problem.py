"""A call with a matrix, a graph or a function as its operator, checked."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._backend.derivatives import call_linear
from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._equation.equation import EquationBounds
from fedjax._equation.operator import Operator, WithMass
from fedjax._problem.bounds import TRACED_SPREAD, Bounded, Mass
from fedjax._problem.operator_dynamics import OperatorDynamics
from fedjax._problem.operators import (
    TracedNonlinear,
    as_operator,
    as_product,
    by_differences,
    suits_differences,
)
from fedjax._problem.problem import Integrator, Problem
from fedjax._problem.rows import checked_mass, checked_valid
from fedjax._problem.spectrum import CLOSED_LINKS, step_limit
from fedjax._space.graph import GraphLaplacian
from fedjax._space.matrix import along_rows
from fedjax._time.integrate import integrate
from fedjax._time.plan import Plan

# No stable cycle raises the norm. This leaves room for rounding and for FSI's overshoot.
_MAX_GROWTH = 1.01
_UNSTABLE = (
    "The evolution is unstable. The operator must be symmetric and negative semidefinite, "
    "with tau_max at most 2 / ρ(A), and any traced edges and weights must keep their bounds."
)


@pytree
class OperatorProblem(Problem):
    """u' = A u / mass − fidelity · (u − u at the start), where A acts on the first axis of `u`."""

    u: AnyArray
    operator: Operator | TracedNonlinear
    mass: Mass | None
    known_bounds: EquationBounds
    fidelity: Array | None = None
    valid: AnyArray | None = None  # Broadcasts against `u`.

    @classmethod
    def checked(
        cls,
        given: object,
        u: ArrayLike,
        *,
        tau_max: float | None = None,
        mass: ArrayLike | None = None,
        min_mass: float | None = None,
        valid: ArrayLike | None = None,
        has_tolerance: bool,
        needs_bound: bool = True,
    ) -> "OperatorProblem":
        """The problem for these arguments of `evolve`, whose operator is `given`.

        Unless it `needs_bound`, a `tau_max` that is neither given nor can be found is NaN.
        """
        u, masked = checks.data_and_mask("u", u)
        valid = checked_valid(valid, masked, u.shape, u.shape[:1])
        where = None if valid is None else along_rows(valid, u)
        checks.require_finite(
            "u", u, "Replace those values, or mark their rows with valid=.", where
        )
        state = u.astype(checks.working_dtype(u.dtype))
        operator = as_operator("operator", given, state, valid)
        masses = None
        if mass is not None:
            masses = checked_mass(mass, min_mass, valid, u.shape, u.shape[:1])
            masses = replaced(masses, value=along_rows(masses.value, u)) if u.ndim else masses

        is_graph = isinstance(given, GraphLaplacian)
        rows = len(u) if u.ndim else 1
        limit = step_limit(
            given if is_graph else operator, rows, tau_max, masses, valid, has_tolerance
        )
        if limit is None and needs_bound:
            raise ValueError(
                "tau_max is needed, since operator is a function or is traced. "
                "Pass tau_max = 2 / ρ, for any bound ρ on the size of its eigenvalues."
            )
        rounds_constants = not is_graph  # A graph's operator takes differences, which are exact.
        if suits_differences(operator, has_tolerance):
            operator, rounds_constants = by_differences(given, operator, state, valid), False
        else:
            operator = as_product(operator, valid)
        bounds = EquationBounds(
            tau_max=np.nan if limit is None else limit,
            linear=isinstance(operator, Operator),
            dtype=state.dtype,
            error_growth=_own_spread(operator) * (1.0 if masses is None else masses.spread),
            rounds_constants=rounds_constants,
        )
        return cls(u, operator, masses, bounds, valid=where)

    def with_fidelity(self, fidelity: Bounded) -> "OperatorProblem":
        """This linear problem with a pull towards its start, at a rate for each channel."""
        radius = 2 / self.known_bounds.tau_max + fidelity.bound
        bounds = dataclasses.replace(self.known_bounds, tau_max=2 / radius, has_source=True)
        rates = fidelity.guarded("fidelity", self.dtype).reshape(1, -1)
        return replaced(self, fidelity=rates, known_bounds=bounds)

    def bounds(self) -> EquationBounds:
        return self.known_bounds

    def per_channel(self, values: AnyArray) -> AnyArray:
        return values.reshape((1,) * (self.u.ndim - 1) + (-1,) if values.size > 1 else ())

    def initial_state(self) -> Array:
        u = jnp.asarray(self.u, self.dtype)
        return u if self.valid is None else jnp.where(self.valid, u, 0)

    def integrator(self, initial_state: Array) -> Integrator:
        inverse_mass = None if self.mass is None else self.mass.inverse(self.dtype, self.valid)
        dynamics = OperatorDynamics(self.operator, inverse_mass, self.fidelity, valid=self.valid)

        def advance(state: Array, time: Array, plan: Plan) -> Array:
            run = _Run(dynamics, time, plan)
            if isinstance(self.operator, Operator):
                return call_linear(_integrate_and_check, state, run)
            return _integrate_and_check(state, run)

        return advance

    def result(self, state: Array) -> Array:
        state = state.astype(self.u.dtype)
        return state if self.valid is None else jnp.where(self.valid, state, self.u)

    def require_finite(self, result: AnyArray) -> None:
        if not checks.all_finite(result, self.valid):
            raise ValueError(_UNSTABLE if self.valid is None else f"{_UNSTABLE} {CLOSED_LINKS}")


def _own_spread(operator: Operator | TracedNonlinear) -> float:
    """`Mass.spread` of the masses within an operator, such as a random walk's degrees."""
    if not isinstance(operator, WithMass):
        return 1.0
    if not checks.is_concrete(operator.factor):
        return TRACED_SPREAD
    return (float(np.max(operator.factor)) / float(np.min(operator.factor))) ** 0.5


class _Run(NamedTuple):
    dynamics: OperatorDynamics
    time: Array
    plan: Plan


def _integrate_and_check(u: Array, run: _Run) -> Array:
    """`integrate`, but NaN if the norm has grown. That is our only test of a traced operator."""
    dynamics = run.dynamics
    if dynamics.fidelity is not None:
        dynamics = replaced(dynamics, start=u)
    end = integrate(dynamics, u, run.time, run.plan)
    return guards.guard(end, _is_stable(*lax.stop_gradient((dynamics, u, end))), _UNSTABLE)


def _is_stable(dynamics: OperatorDynamics, start: Array, end: Array) -> Array:
    """Whether Σ mass · u² has not grown."""
    is_linear, mass = (
        isinstance(dynamics.operator, Operator),
        dynamics.diffusion_operator(start).mass,
    )
    # Dividing by the largest value and mass keeps the squares within range.
    size = jnp.maximum(jnp.abs(start).max(), jnp.finfo(start.dtype).tiny)
    weights = 1 if mass is None else mass / mass.max()
    before, after = (jnp.sum(weights * jnp.square(x / size)) for x in (start, end))
    stable = after <= _MAX_GROWTH**2 * before
    if mass is not None and not is_linear:  # The masses may have changed with the state.
        stable |= jnp.abs(end).max() <= _MAX_GROWTH * size
    return stable
