"""Chooses the method of a simulation, and how much its derivatives may store.

Both shape the compiled program, so they follow from what is known before it runs: concrete values,
and any bounds that the user has given. A wrong guess costs only time.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.types import AnyArray
from fedjax._equation.closure import closures_in
from fedjax._problem.bounds import MAX_RATE
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.grid_problem import GridProblem
from fedjax._time.controlled.march import MAX_STEPS
from fedjax._time.controlled.task import Room
from fedjax._time.schemes.rkl2 import stages_for
from fedjax._time.steppers.explicit import MAX_STAGES, Explicit
from fedjax._time.steppers.implicit import Implicit
from fedjax._time.steppers.stepper import Stepper

Method = Literal["auto", "rkl2", "implicit"]

# About as many steps as a run to a tolerance takes.
_USUAL_STEPS = 50
# The steps that a tape has room for beyond the foreseen ones: with `max_step` alone, and otherwise.
_SPARE_STEPS = 1 << 12, 1 << 15


class Forecast(NamedTuple):
    """What can be told of a simulation before it runs.

    Attributes:
        steps: The least number of steps.
        step: The length of a typical step, or None if the times are traced and have no bound.
        rate: How fast the diffusion probably acts, or None if that is open.
        is_fixed: Whether `max_step` alone is given.
    """

    steps: int
    step: float | None
    rate: float | None
    is_fixed: bool

    @classmethod
    def of(
        cls,
        times: AnyArray,
        jumps: int,
        max_time: float | None,
        max_step: float | None,
        is_fixed: bool,
        rate: float | None,
    ) -> "Forecast":
        end = float(times[-1]) if checks.is_concrete(times) else max_time
        steps, step = len(times) + jumps, max_step
        if end is not None and max_step is not None:
            if end / max_step > MAX_STEPS:
                raise ValueError(
                    f"Reaching t={end:g} in steps of {max_step:g} takes {end / max_step:.3g} "
                    f"steps, and the limit is {MAX_STEPS:,}. Use a longer max_step, or none."
                )
            if checks.is_concrete(times):
                parts = np.ceil(np.diff(times, prepend=0) / max_step * (1 - 1e-5))
                steps = jumps + int(np.maximum(parts, 1).sum())
            else:
                steps += int(end / max_step)
        if end is not None:
            usual = end / max(steps, 1 if is_fixed else _USUAL_STEPS)
            step = usual if max_step is None or checks.is_concrete(times) else min(max_step, end)
        return cls(steps, step, rate, is_fixed)

    @property
    def stages(self) -> int | None:
        """Those of a typical step of RKL2."""
        if self.rate is None or self.step is None:
            return None
        return stages_for(self.step * self.rate / 2)


def probable_rate(
    dynamics: GridDynamics,
    diffusivity: float | None,
    min_mass: float | None,
    max_fidelity: float | None,
    is_fixed: bool,
) -> float | None:
    """ρ, from the largest diffusivity and the least mass, or None if either is unknown.

    With `max_step` alone, an unknown diffusivity is taken to be 1, as it is in `diffuse`.
    """
    least, mass = 1.0, dynamics.mass
    if min_mass is not None:
        min_mass = checks.number("min_mass", min_mass, positive=True)
    if mass is not None:
        least = mass.least if checks.is_concrete(mass) else min_mass or 0.0
    grid, g = dynamics.grid, 1.0 if diffusivity is None else diffusivity
    if not least or dynamics.varying_mass is not None or (diffusivity is None and not is_fixed):
        return None
    if grid.geometry is None:
        rate = dynamics.model.radius(grid, g) / least
    elif checks.is_concrete(grid.geometry) and diffusivity is not None:
        weights = sum(np.asarray(links.weight, float) for links in grid.geometry.links)
        rate = 4 * g * float(np.max(weights / np.asarray(grid.geometry.volume))) / least
    else:
        return None
    rate += 0.0 if max_fidelity is None else checks.number("max_fidelity", max_fidelity)
    return rate + sum(term.max_rate for term in dynamics.terms if term.max_rate < MAX_RATE)


def chosen_method(
    method: Method, problem: GridProblem, forecast: Forecast, has_operator: bool
) -> type[Stepper]:
    obstacle = _obstacle_to_implicit(problem, has_operator)
    if method == "implicit" and obstacle:
        raise ValueError(f"method='implicit' {obstacle}. Use method='rkl2', or leave it out.")
    if method == "auto":
        method = "rkl2" if obstacle or _rkl2_is_cheaper(problem, forecast) else "implicit"
    return Explicit if method == "rkl2" else Implicit


def _obstacle_to_implicit(problem: GridProblem, has_operator: bool) -> str | None:
    if has_operator:
        return "needs a grid, but operator= is given"
    if problem.grid.ndim != 1:
        return f"needs one spatial axis, but u has {problem.grid.ndim}, apart from any channel_axis"
    if not is_static_shape(problem.u.shape):
        return "needs a shape that is not symbolic"
    dynamics = problem.dynamics
    terms = [term for term in dynamics.terms if term.reads_state]
    reading_u = dynamics.model, dynamics.velocity, dynamics.varying_mass, terms
    if not all(closure.has_forward_mode for closure in closures_in(reading_u)):
        return "needs jax.jvp of your functions, which a custom_vjp or a callback forbids"
    return None


def _rkl2_is_cheaper(problem: GridProblem, forecast: Forecast) -> bool:
    # The implicit method solves with blocks of this size. Its step costs about so many stages.
    block = problem.grid.layout.channels * (1 + problem.grid.packing.periodic[0])
    cost = 20 * block**1.5
    if cost > MAX_STAGES:
        return True
    if forecast.stages is None:
        return False
    if forecast.is_fixed:  # Both take the same steps, and the user has fitted them to any reaction.
        return forecast.stages <= cost
    # To a tolerance, the implicit method takes fewer steps, and a reaction may be stiff.
    has_reaction = any(term.reads_state for term in problem.dynamics.terms)
    return not has_reaction and forecast.stages <= cost / 3


def room_for(problem: GridProblem, forecast: Forecast) -> Room:
    """Small states are cheap to keep. Of large ones a gradient keeps few, and recomputes more."""
    u, steps = problem.u, forecast.steps
    state_bytes = u.size * problem.dtype.itemsize if is_static_shape(u.shape) else 1 << 30
    cheap = min((1 << 19) // state_bytes, 256)
    is_foreseen = forecast.is_fixed and forecast.step is not None
    # K places serve K² / 2 steps. With a place for each step, nothing is recomputed.
    states = math.ceil(math.sqrt(2.2 * (steps + 10) * (1 if is_foreseen else 2)))
    if is_foreseen and steps <= 100 and steps * state_bytes <= 1 << 24:
        states = steps + 10
    stages = 24  # A step with more is run several times over.
    if forecast.is_fixed and forecast.stages:
        stages = max(min(forecast.stages, MAX_STAGES), min((1 << 24) // state_bytes, 24), 8)
    return Room(
        steps=4 * steps + min(28 * steps, 1 << 19) + _SPARE_STEPS[not is_foreseen],
        states=max(states, cheap, 12 if is_foreseen else 18),
        stages=max(stages, cheap),
    )
