"""An equation with any operator: checked once, then run for one time or for a series."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.call import call_linear
from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.pytree import pytree
from fedjax._core.types import Function, Numbers, Unchecked
from fedjax._equation import guards
from fedjax._equation.equation import LinearEquation, NonlinearEquation
from fedjax._equation.operator import Operator, WithMass
from fedjax._problem.bounds import Bounded, Mass
from fedjax._problem.operators import as_operator, by_differences, suits_differences
from fedjax._problem.refinement import to_tolerance
from fedjax._problem.series import Series, levels
from fedjax._problem.spectrum import step_limit
from fedjax._space.graph import GraphLaplacian
from fedjax._space.matrix import along_rows
from fedjax._time.integrate import integrate
from fedjax._time.plan import EquationBounds, Plan, Schedule, StepOptions

# No stable cycle raises the norm. This leaves room for rounding and for FSI's overshoot.
_MAX_GROWTH = 1.01
_UNSTABLE = (
    "The evolution is unstable. The operator must be symmetric and negative semidefinite, "
    "with tau_max at most 2 / ρ(A), and any traced edges and weights must keep their bounds."
)


class _Terms(NamedTuple):
    operator: Operator | NonlinearEquation
    mass: Mass | None
    fidelity: Array | None = None  # The rate of a pull towards the start.


class Evolution(NamedTuple):
    """mass · u' = A u, and how to step through it."""

    u: Numbers
    equation: _Terms
    traits: EquationBounds
    stepping: StepOptions

    @classmethod
    def pose(
        cls,
        given: Unchecked,
        u: Unchecked,
        tau_max: float | None,
        mass: Unchecked,
        min_mass: float | None,
        stepping: StepOptions,
    ) -> "Evolution":
        """Check those arguments of `evolve`."""
        u = checks.float_array("u", u)
        checks.require_finite("u", u, "Replace those values; only diffuse takes a valid= mask.")
        state = u.astype(checks.working_dtype(u.dtype))
        operator, size = as_operator("operator", given, state), len(u) if u.ndim else 1
        mass = None if mass is None else Mass.of(_for_each_row(mass, u), min_mass)
        described = given if isinstance(given, GraphLaplacian) else operator
        tau_max = step_limit(described, size, tau_max, mass, stepping.tolerance is not None)
        linear, leaks = isinstance(operator, Operator), not isinstance(given, GraphLaplacian)
        if suits_differences(operator, stepping.tolerance is not None):
            operator, leaks = by_differences(given, operator, state), False
        growth = spread(operator) * (1.0 if mass is None else mass.spread)
        traits = EquationBounds(tau_max, linear, state.dtype, growth=growth, leaks=leaks)
        return cls(u, _Terms(operator, mass), traits, stepping)

    def pulled(self, fidelity: Bounded) -> "Evolution":
        """The linear equation with a pull towards its start, at a rate for each channel."""
        rate = fidelity.guarded("fidelity", self.traits.dtype).reshape(1, -1)
        tau_max = 2 / (2 / self.traits.tau_max + fidelity.bound)
        traits = self.traits._replace(tau_max=tau_max, forced=True)
        return self._replace(equation=self.equation._replace(fidelity=rate), traits=traits)

    def after(self, time: Bounded) -> Array:
        def run(stepping: StepOptions) -> Array:
            return _after(self.equation, self.u, time, stepping.plan(time.bound, self.traits))

        return self._finished(run)

    def through(self, series: Series) -> Array:
        def run(stepping: StepOptions) -> Array:
            plans = series.plans(stepping, self.traits)
            return _through(self.equation, self.u, series.intervals, plans)

        return self._finished(run)

    def _finished(self, run: Function) -> Array:
        if self.traits.linear:
            result = run(self.stepping)
        else:
            result = to_tolerance(run, self.stepping, lambda: self.u.astype(self.traits.dtype))
        if not checks.is_traced(result) and not checks.all_finite(result):
            raise ValueError(_UNSTABLE)
        return result


def spread(operator: Operator | NonlinearEquation) -> float:
    """How far the norm that the operator keeps can be from the plain one, if that is known."""
    if not isinstance(operator, WithMass) or not checks.is_concrete(operator.factor):
        return 1.0
    return float(np.max(operator.factor) / np.min(operator.factor)) ** 0.5


def _for_each_row(mass: Unchecked, u: Numbers) -> Numbers:
    if hasattr(mass, "todense"):
        raise TypeError("mass must be an array, got a sparse matrix. Pass mass.diagonal().")
    mass = checks.numpy_if_local(checks.float_array("mass", mass))
    if mass.shape not in ((), u.shape[:1]):
        raise ValueError(
            f"mass has shape {mass.shape}, but u has shape {u.shape}. Pass one mass for each row."
        )
    return along_rows(mass, u) if u.ndim else mass


@functools.partial(jax.jit, static_argnames="plan")
def _after(equation: _Terms, u: Array, time: Bounded, plan: Plan) -> Array:
    def run(equation: _Terms, u: Array, time: Bounded) -> Array:
        start = u.astype(checks.working_dtype(u.dtype))
        duration = time.guarded("time", start.dtype)
        duration = duration.reshape((1,) * (u.ndim - 1) + (-1,) if duration.size > 1 else ())
        return _advance(equation, start, duration, Schedule.of(plan, start.dtype)).astype(u.dtype)

    return with_auto_sharding(run, equation, u, time, like=u)


@functools.partial(jax.jit, static_argnames="plans")
def _through(equation: _Terms, u: Array, intervals: Bounded, plans: tuple[Plan, ...]) -> Array:
    def run(equation: _Terms, u: Array, intervals: Bounded) -> Array:
        start = u.astype(checks.working_dtype(u.dtype))
        return levels(_advance, equation, start, intervals, plans).astype(u.dtype)

    return with_auto_sharding(run, equation, u, intervals, like=u)


def _advance(equation: _Terms, u: Array, time: Array, schedule: Schedule) -> Array:
    operator, mass, fidelity = equation
    if mass is not None:
        inverse = mass.inverse(u.dtype)
        if isinstance(operator, NonlinearEquation):
            operator = _MassiveFlow(operator, inverse)
        else:
            operator = WithMass(operator, inverse)
    call = (
        _checked
        if isinstance(operator, NonlinearEquation)
        else functools.partial(call_linear, _checked)
    )
    return call(u, (operator, fidelity, time, schedule))


def _checked(u: Array, parameters: PyTree) -> Array:
    operator, fidelity, time, schedule = parameters
    equation = operator if isinstance(operator, NonlinearEquation) else LinearEquation(operator)
    if fidelity is not None:
        equation = LinearEquation(operator.damped(fidelity), fidelity * u)
    end = integrate(equation, u, time, schedule)
    start, stopped, operator = lax.stop_gradient((u, end, operator))
    mass = (
        operator.system(start).operator if isinstance(operator, NonlinearEquation) else operator
    ).mass
    size = jnp.maximum(jnp.abs(start).max(), jnp.finfo(u.dtype).tiny)
    weights = 1 if mass is None else mass / mass.max()
    before, after = (jnp.sum(weights * jnp.square(x / size)) for x in (start, stopped))
    stable = after <= _MAX_GROWTH**2 * before
    if mass is not None and isinstance(
        operator, NonlinearEquation
    ):  # Its norm may change with the state.
        stable |= jnp.abs(stopped).max() <= _MAX_GROWTH * size
    return guards.guard(end, stable, _UNSTABLE)


@pytree
class _MassiveFlow(NonlinearEquation):
    flow: NonlinearEquation
    inverse: Array

    def system(self, u: Array) -> LinearEquation:
        return LinearEquation(WithMass(self.flow.system(u).operator, self.inverse))
