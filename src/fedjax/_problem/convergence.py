"""When a solve stops, and how it tells the user that it failed."""

from collections.abc import Callable

from jaxtyping import Array, PyTree

from fedjax._backend.call import call_linear
from fedjax._core import checks
from fedjax._core.types import Numbers
from fedjax._equation import guards
from fedjax._time.conjugate import Solution, Stopping
from fedjax._time.step_sizes import MAX_CYCLE_STEPS

# A solve counts its cycles in floating point.
_MOST_CYCLES = 10_000_000


def stopping_rule(steps: int, tolerance: float, max_cycles: int) -> Stopping:
    if checks.whole_number("steps", steps, 1) > MAX_CYCLE_STEPS:
        raise ValueError(f"steps must be at most {MAX_CYCLE_STEPS:,}, got {steps:,}.")
    return Stopping(
        int(steps),
        checks.number("tolerance", tolerance, positive=True),
        min(checks.whole_number("max_cycles", max_cycles, 1), _MOST_CYCLES),
    )


def converged_value(
    solve: Callable[[Array, PyTree], Solution],
    data: Numbers,
    parameters: PyTree,
    advice: str,
    linear: bool = True,
) -> Array:
    """The value of `solve(data, parameters)`. One that did not converge raises, or is NaN."""

    def guarded(data: Array, parameters: PyTree) -> Array:
        solution = solve(data, parameters)
        if not checks.is_concrete(solution.converged):
            return guards.guard(solution.value, solution.converged, f"No convergence. {advice}")
        if not solution.converged:
            raise RuntimeError(
                f"The solve did not converge in {solution.cycles} cycles. {advice} "
                "Pass full_output=True to see the last iterate and its residual."
            )
        return solution.value

    if linear and checks.is_traced(data):
        return call_linear(guarded, data, parameters)
    return guarded(data, parameters)
