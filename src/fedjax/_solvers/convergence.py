"""When an iterative solve stops, and how it tells the user how it went."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from fedjax._backend.derivatives import call_linear
from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._time.kernels import MAX_CYCLE_STEPS

Params = TypeVar("Params")

SEE_FULL_OUTPUT = "Pass full_output=True to see the last iterate and its residual."
# A solve counts its cycles in floating point, and float32 can count this far.
_MOST_CYCLES = 10_000_000
# A tolerance that anything meets, and whose square float32 still holds.
_LOOSEST = 1e9


class Solution(NamedTuple):
    """The outcome of an iterative solve.

    Attributes:
        value: The last iterate.
        residual: ‖b − B x‖ / ‖b‖ for that iterate, recomputed from the equation.
        converged: Whether the residual met the tolerance, or fell as far as rounding allows. For
            `inpaint`, also that the estimated error is within 1e-3 of the data's range.
        cycles: The number of cycles that ran. On several grids, a pass through all counts as one.
    """

    value: Array
    residual: Array
    converged: Array
    cycles: Array


class Stopping(NamedTuple):
    """The length of a cycle, and when to stop."""

    steps: int
    tolerance: float
    max_cycles: int

    @classmethod
    def checked(cls, steps: int, tolerance: float, max_cycles: int) -> "Stopping":
        if checks.whole_number("steps", steps, 1) > MAX_CYCLE_STEPS:
            raise ValueError(f"steps must be at most {MAX_CYCLE_STEPS:,}, got {steps:,}.")
        return cls(
            int(steps),
            min(checks.number("tolerance", tolerance, positive=True), _LOOSEST),
            min(checks.whole_number("max_cycles", max_cycles, 1), _MOST_CYCLES),
        )


def converged_value(
    solve: Callable[[AnyArray, Params], Solution],
    data: AnyArray,
    params: Params,
    advice: str,
    linear: bool = True,
) -> Array:
    """The value of `solve(data, params)`. Without convergence it raises, or is NaN if traced.

    Args:
        advice: The remedy, for the error message.
        linear: Whether the value is linear in `data`, so that JAX may transpose it.
    """

    def checked_solve(data: AnyArray, params: Params) -> Array:
        solution = solve(data, params)
        converged = solution.converged  # For each sample, if there is a batch.
        if not checks.is_concrete(converged):
            return guards.guard(
                solution.value, converged, f"No convergence. {advice}", converged.ndim
            )
        if not np.all(np.asarray(converged)):
            raise RuntimeError(f"The solve did not converge in {solution.cycles} cycles. {advice}")
        return solution.value

    if linear and isinstance(data, jax.core.Tracer):
        return call_linear(checked_solve, data, params)
    return checked_solve(data, params)
