"""Finds a `max_step` that meets a simulation's tolerance, by trial.

Each trial runs twice: as it is, and with every step cut in two. For a method of second order, the
first run is off by 4/3 of their difference. That is Richardson's estimate. Halving `max_step`
instead would not do, as it leaves the steps between close readings as they are.
"""

import logging
import math

import jax
import jax.numpy as jnp
import numpy as np

from fedjax._core import checks
from fedjax._solvers.simulation import Simulated, Simulation
from fedjax._time.timetable import MAX_STIFFNESS, longest_step
from fedjax._time.tolerance import require_reachable

_LOG = logging.getLogger("fedjax")
_FIRST_STEPS, _MAX_TRIALS = 8, 12
# A run that is not finite may only have overshot. After so many, the cause is not the step.
_MAX_FAILURES = 3
_NEEDS_MAX_STEP = (
    "Under jit, vmap or scan, simulate needs max_step and takes no tolerance, since it finds a "
    "step by trial. Make the call once outside them, after logging.basicConfig(level='INFO'), and "
    "it logs the max_step that it found. Then pass that number."
)


def step_for(simulation: Simulation, tolerance: float, max_step: float | None) -> float:
    """A step of at most `max_step`, whose estimated error is within `tolerance`."""
    problem, times, observer, derivative, bounds = simulation
    require_reachable(tolerance, problem.dtype)
    known = checks.known_values((problem, times, observer))
    if known is None or checks.is_traced(jnp.zeros(()) + 1):
        raise ValueError(_NEEDS_MAX_STEP)
    simulation = Simulation(*known, derivative, bounds)
    longest_gap = float(np.diff(simulation.times.value, prepend=0).max())
    step = min(times.bound / _FIRST_STEPS, longest_gap, longest_step(bounds))
    step = min(step or 1.0, max_step or math.inf)

    errors: list[float] = []
    failures = 0
    for _ in range(_MAX_TRIALS):
        runs = [simulation.run(step)]
        if not _has_failed(runs[0]):
            runs.append(simulation.run(step, refinement=2))
        if _has_failed(runs[-1]):
            stiffness = float(runs[-1].stiffness) / MAX_STIFFNESS
            failures += not stiffness > 1
            if failures == _MAX_FAILURES:
                break
            step = _rounded_down(step / (min(2 * stiffness, 32) if stiffness > 1 else 4))
            continue
        errors.append(4 / 3 * _relative_difference(runs[0], runs[1], simulation))
        if errors[-1] <= tolerance:
            message = "tolerance=%g took max_step=%r, for an estimated error of %.2g"
            _LOG.info(message, tolerance, step, errors[-1])
            return step
        if len(errors) > 3 and errors[-1] > errors[-4] / 2:
            break  # Three refinements have not even halved the error.
        step = _rounded_down(step * np.clip(0.8 * math.sqrt(tolerance / errors[-1]), 1 / 8, 0.7))
    simulation.require_success(runs[-1])
    raise RuntimeError(
        f"tolerance={tolerance:g} cannot be met: the estimated error is still {errors[-1]:.2g} "
        f"with max_step={step:g}. Raise the tolerance, pass max_step alone, or use float64 data."
    )


def _has_failed(run: Simulated) -> bool:
    return bool(run.stiffness > MAX_STIFFNESS or not run.is_finite)


def _rounded_down(step: float) -> float:
    """`step` with two digits, for the user to copy."""
    unit = 10.0 ** (math.floor(math.log10(step)) - 1)
    return float(f"{math.floor(step / unit) * unit:.2g}")


def _relative_difference(coarse: Simulated, fine: Simulated, simulation: Simulation) -> float:
    """The largest for any array of the readings, and for the last state."""
    state = simulation.problem.initial_state()
    first = [*simulation.observer(state), simulation.problem.grid.layout.to_user(state)]
    arrays = [[*jax.tree.leaves(run.readings), run.end[None]] for run in (coarse, fine)]
    return max(map(_difference_over_variation, *arrays, first))


def _difference_over_variation(coarse: jax.Array, fine: jax.Array, first: jax.Array) -> float:
    """‖fine − coarse‖ over ‖fine − its mean‖, so that an offset, as in kelvin, changes nothing.

    `first` is the value at time 0, which counts towards the variation. Rounding is no error here.
    """
    if not jnp.issubdtype(fine.dtype, np.floating):
        return 0.0
    eps = float(jnp.finfo(fine.dtype).eps)
    a, b, start = (np.asarray(x, np.float64) for x in (coarse, fine, first))
    counted = np.isfinite(a) & np.isfinite(b)  # Invalid pixels may hold NaN.
    if not counted.any():
        return 0.0
    values = np.concatenate([b[counted], start[np.isfinite(start)]])
    size, variation = np.sqrt(np.mean(b[counted] ** 2)), values.std()
    difference = np.sqrt(np.mean((b[counted] - a[counted]) ** 2)) - eps * size
    is_constant = variation <= 64 * eps * size  # As a conserved sum is.
    return float(difference / (size if is_constant else variation)) if difference > 0 else 0.0
