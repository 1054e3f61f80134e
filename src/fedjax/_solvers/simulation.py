"""Runs a simulation: lays out its steps, and then calls one jitted function."""

import functools
import logging
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.pytree import replaced
from fedjax._equation import guards
from fedjax._equation.compilation import bounded_jit
from fedjax._equation.equation import EquationBounds
from fedjax._problem.bounds import Bounded
from fedjax._problem.grid_problem import GridProblem
from fedjax._problem.observer import Observer
from fedjax._time.march_gradient import march
from fedjax._time.options import Derivative
from fedjax._time.timetable import MAX_STIFFNESS, Timetable, timetable_for

_LOG = logging.getLogger("fedjax")
_TOO_STIFF = (
    "The source changes too fast with u for steps of this length. Lower max_step to below 1 over "
    "the reaction's fastest rate, or leave it out, outside jit, to have one found."
)
_NOT_FINITE = (
    "The simulation did not stay finite. The diffusivity may have left [0, max_diffusivity], or a "
    "rate its own bound: raise that bound, and keep a function from going negative with "
    "jnp.maximum. Or the steps are too long for the source: lower max_step. Or the solution itself "
    "grows without limit."
)


class Simulated(NamedTuple):
    """What one run gives.

    Attributes:
        readings: The user's result. All floating values are NaN if the run has failed.
        end: The last state, in user order and zero at invalid pixels.
        stiffness: As in `Outcome`.
        is_finite: Whether the last state is. A value that is not finite never becomes so again.
    """

    readings: PyTree[Array]
    end: Array
    stiffness: Array
    is_finite: Array


class Simulation(NamedTuple):
    """A checked call of `simulate`, which can be run with any step."""

    problem: GridProblem
    times: Bounded
    observer: Observer
    derivative: Derivative
    bounds: EquationBounds

    def run(self, max_step: float, refinement: int = 1) -> Simulated:
        u, times = self.problem.u, self.times
        state_bytes = u.size * self.problem.dtype.itemsize if is_static_shape(u.shape) else 1 << 30
        timetable = timetable_for(
            times.value, times.bound, max_step, self.bounds, state_bytes, refinement
        )
        cost = timetable.length, timetable.total_stages
        _LOG.debug("%d cycles (steps in time), with %d steps (stages) in all", *cost)
        return _run(self.problem, timetable, self.observer, self.derivative)

    def readings(self, max_step: float) -> PyTree[Array]:
        """The user's result. A failure raises, or gives NaN if it cannot be seen yet."""
        result = self.run(max_step)
        self.require_success(result)
        return result.readings

    def require_success(self, result: Simulated) -> None:
        stiffness = checks.known_values(result.stiffness)
        if stiffness is None or not checks.is_concrete(result.is_finite):
            return
        if stiffness > MAX_STIFFNESS:
            raise ValueError(f"{_TOO_STIFF} A step times that rate reached {stiffness:.3g}.")
        if not result.is_finite:
            bound, rules = self.problem.dynamics.max_diffusivity, self.problem.rules_of_terms
            raise ValueError(f"{_NOT_FINITE} Here max_diffusivity={bound:g}. {rules}".rstrip())


@functools.partial(bounded_jit, static_argnames=("derivative",))
def _run(
    problem: GridProblem, timetable: Timetable, observer: Observer, derivative: Derivative
) -> Simulated:
    def run(problem: GridProblem, timetable: Timetable, observer: Observer) -> Simulated:
        state = problem.initial_state()
        dynamics = problem.dynamics.starting_from(state)
        dynamics = replaced(dynamics, grid=replaced(dynamics.grid, guards_each_pixel=True))
        end, readings, stiffness = march(dynamics, state, timetable, observer, derivative)
        end = problem.grid.zero_invalid(end)
        is_finite = jnp.isfinite(end).all()
        # A sensor far from the trouble could still look plausible, so spoil every reading.
        one = guards.guard(jnp.ones_like(stiffness), ~(stiffness > MAX_STIFFNESS), _TOO_STIFF)
        one = guards.guard(one, is_finite, _NOT_FINITE)
        result = observer.result([one * x for x in readings])
        return Simulated(result, problem.grid.layout.to_user(end), stiffness, is_finite)

    # The axes of what `observe` returns need not match those of u, so it is replicated.
    like = problem.u if observer.function is None else jnp.zeros(())
    return with_auto_sharding(run, problem, timetable, observer, like=like)
