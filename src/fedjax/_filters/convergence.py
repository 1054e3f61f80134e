"""When a solve stops, and how it tells the user that it failed."""

from typing import Any

from fedjax._base import checks
from fedjax._equation import guards
from fedjax._time.schedule import MAX_CYCLE_STEPS
from fedjax._time.solve import Solution, Stopping


def stopping_rule(steps: int, tolerance: float, max_cycles: int) -> Stopping:
    if checks.whole_number("steps", steps, 1) > MAX_CYCLE_STEPS:
        raise ValueError(f"steps must be at most {MAX_CYCLE_STEPS:,}, got {steps:,}.")
    return Stopping(
        int(steps),
        checks.number("tolerance", tolerance, positive=True),
        min(checks.whole_number("max_cycles", max_cycles, 1), 2**31 - 1),
    )


def reported(solution: Solution, full_output: bool, advice: str) -> Any:
    """The whole `solution` if it was asked for. Otherwise its value, but only a converged one."""
    if full_output:
        return solution
    if not checks.is_readable(solution.converged):
        return guards.guard(solution.value, solution.converged, f"No convergence. {advice}")
    if not solution.converged:
        raise RuntimeError(
            f"The solve did not converge in {solution.cycles} cycles. {advice} "
            "Pass full_output=True to see the last iterate and its residual."
        )
    return solution.value
