"""What an iterative solve is asked for, and how it tells the user how it went."""

import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._backend.derivatives import call_linear
from fedjax._core import checks
from fedjax._core.jax_internals import Tracer
from fedjax._core.types import AnyArray
from fedjax._equation.failure import Failure, known_failure, nan_if_failed
from fedjax._time.kernels import MAX_CYCLE_STEPS

Params = TypeVar("Params")

_LOG = logging.getLogger("fedjax")
SEE_FULL_OUTPUT = "Pass full_output=True to see the last iterate and its residual."
# A solve counts its cycles in floating point, and float32 can count this far.
_MOST_CYCLES = 10_000_000
# A tolerance that anything meets, and whose square float32 still holds.
_LOOSEST = 1e9


class Solution(NamedTuple):
    """The outcome of an iterative solve, or of a simulation.

    Attributes:
        value: The last iterate. For `simulate` it is the readings, which are NaN after a failure.
        residual: ‖b − B x‖ / ‖b‖ for that iterate, recomputed from the equation. For `simulate` it
            is the estimated error of the readings, in the measure of `tolerance`.
        converged: Whether the residual met the tolerance, or fell as far as rounding allows. For a
            steady state, each pixel's estimated error must also be within 1e-3 of the result's
            range. If a call outside `jit` does not converge, the `fedjax` logger says why.
        cycles: The number of cycles that ran. On several grids, a pass through all counts as one.
            For `simulate` it is the number of steps in time.
    """

    value: Array
    residual: Array
    converged: Array
    cycles: Array


class Report(NamedTuple):
    """A `Solution` as the solvers pass it on, with the code of a `Failure`."""

    value: Array
    residual: Array
    failure: Array
    cycles: Array

    def failing(self, failure: Failure, condition: Array) -> "Report":
        return self._replace(failure=jnp.maximum(self.failure, failure.where(condition)))


class Stopping(NamedTuple):
    """The length of a cycle, or None to let the solver choose, and when to stop."""

    steps: int | None
    tolerance: float
    max_cycles: int

    @classmethod
    def checked(cls, steps: int | None, tolerance: float, max_cycles: int) -> "Stopping":
        if steps is not None and checks.whole_number("steps", steps, 1) > MAX_CYCLE_STEPS:
            raise ValueError(f"steps must be at most {MAX_CYCLE_STEPS:,}, got {steps:,}.")
        return cls(
            None if steps is None else int(steps),
            min(checks.number("tolerance", tolerance, positive=True), _LOOSEST),
            min(checks.whole_number("max_cycles", max_cycles, 1), _MOST_CYCLES),
        )


def full_solution(report: Report, reasons: Mapping[Failure, str]) -> Solution:
    """The user's record. A concrete problem without a solution is refused all the same."""
    failure = known_failure(report.failure)
    if failure and failure >= Failure.NOT_UNIQUE:
        raise ValueError(reasons[failure])
    if failure:
        _LOG.warning("The solve did not converge. %s", reasons[failure])
    return Solution(report.value, report.residual, report.failure == 0, report.cycles)


def converged_value(
    solve: Callable[[AnyArray, Params], Report],
    data: AnyArray,
    params: Params,
    reasons: Mapping[Failure, str],
    linear: bool = True,
) -> Array:
    """The value of `solve(data, params)`. Without convergence it raises, or is NaN if traced.

    Args:
        reasons: The cause and the remedy, for each failure that can occur.
        linear: Whether the value is linear in `data`, so that JAX may transpose it.
    """

    def checked_solve(data: AnyArray, params: Params) -> Array:
        report = solve(data, params)
        failure = known_failure(report.failure)
        if failure is None:
            messages = {kind: f"No convergence. {reason}" for kind, reason in reasons.items()}
            factor = nan_if_failed(report.failure, messages, report.value.dtype)
            return report.value * jnp.expand_dims(factor, range(factor.ndim, report.value.ndim))
        if failure >= Failure.NOT_UNIQUE:
            raise ValueError(reasons[failure])
        if failure:
            cycles = np.max(report.cycles)
            raise RuntimeError(f"The solve did not converge in {cycles} cycles. {reasons[failure]}")
        return report.value

    if linear and isinstance(data, Tracer):
        return call_linear(checked_solve, data, params)
    return checked_solve(data, params)
