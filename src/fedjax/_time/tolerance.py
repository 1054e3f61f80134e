"""How many Chebyshev sweeps, of how many steps, solve a linear equation to a tolerance.

Half of the tolerance goes to the terms that the sums leave out, and half to rounding.
"""

import math

import jax.numpy as jnp
import numpy as np

from fedjax._core import checks
from fedjax._equation.equation import EquationBounds
from fedjax._time.kernels import LOOSE_BOUNDS
from fedjax._time.schemes.chebyshev import LEAST_RADIUS, Chebyshev, coefficients

_MAX_SWEEP_STEPS = 20_000
_LEAST_TOLERANCE = {"float32": 1e-5, "float64": 1e-12}


def sweeps_for(
    time: float, tolerance: float, bounds: EquationBounds, longest_time: float
) -> list[Chebyshev]:
    """The sweeps that cover `time` in turn.

    Args:
        longest_time: The longest time that must get as many sweeps as this one.
    """
    radius = _rounded_radius(time, bounds)
    if not radius < _MAX_SWEEP_STEPS**2:
        raise _too_long(time, tolerance)
    shares = _shares(max(radius, 2 * longest_time / bounds.tau_max), tolerance, bounds.dtype)
    # The sweeps' errors add up. With a source, each has two more parts that are as large.
    parts = len(shares) * (3 if bounds.has_source else 1)
    error = tolerance / (2 * bounds.error_growth * parts)

    def steps(share: float) -> int:
        return _steps_for(share * radius, error, with_slope=bounds.has_source)

    if steps(1.0) > _MAX_SWEEP_STEPS:
        raise _too_long(time, tolerance)
    require_reachable(tolerance, bounds.dtype, steps(1.0))
    return [Chebyshev.with_steps(steps(share), radius, share) for share in shares]


def sweep_for_derivatives(time: float, tolerance: float, bounds: EquationBounds) -> Chebyshev:
    """One sweep for all of `time`, whose derivatives meet the tolerance too.

    A change of the time, or of each weight, by a share δ changes A by up to δ ρ. The derivative in
    that direction is then within tolerance · δ · ‖u‖. A single sweep needs no checkpoints.
    """
    radius = _rounded_radius(time, bounds)
    error = max(tolerance / (2 * bounds.error_growth), float(np.finfo(bounds.dtype).eps) ** 2)
    return Chebyshev.with_steps(_steps_for(radius, error, with_slope=True), radius, 1.0)


def require_reachable(tolerance: float, dtype: np.dtype, steps: int = 0) -> None:
    """Refuse a tolerance that rounding in `dtype` would exceed, in a sweep of so many steps."""
    # A running sum gains up to ε / 128 in each step, and may use half of the tolerance.
    least = max(_LEAST_TOLERANCE[dtype.name], steps * float(np.finfo(dtype).eps) / 64)
    if tolerance * checks.SLACK < least:
        remedy = " Or pass float64 data, with jax_enable_x64 set." * (dtype != np.float64)
        raise ValueError(
            f"tolerance={tolerance:g} cannot be met, as rounding in {dtype.name} allows "
            f"{least:.2g} here. Raise it.{remedy}"
        )


def warn_of_result_rounding(tolerance: float | None, dtype: np.dtype) -> None:
    """Half precision is computed in float32, but the result is rounded to it again."""
    rounding = float(jnp.finfo(dtype).eps) / 2
    if tolerance is not None and dtype != checks.working_dtype(dtype) and tolerance < 2 * rounding:
        checks.warn(
            f"tolerance={tolerance:g} cannot be met: rounding the result to {dtype} adds up to "
            f"{rounding:.0e}. Pass float32 data, or a tolerance of {2 * rounding:.0e} or more."
        )


def warn_of_operator_rounding(time: float, tolerance: float, bounds: EquationBounds) -> None:
    """An operator that rounds A · constant to about ε ρ / 8 acts as a source for the whole time."""
    drift = float(np.finfo(bounds.dtype).eps) * _rounded_radius(time, bounds) / 8
    if bounds.rounds_constants and drift > tolerance:
        checks.warn(
            f"tolerance={tolerance:g} is not guaranteed: over so long a time, this operator's own "
            f"rounding in {bounds.dtype} can add up to {drift:.0e}. Pass a concrete sparse matrix, "
            "a GraphLaplacian, or float64 data."
        )


def _rounded_radius(time: float, bounds: EquationBounds) -> float:
    """ρ(time · A), rounded up a little so that times of a like size share a program."""
    radius = 2 * time / bounds.tau_max
    return 2 ** (math.ceil(8 * math.log2(radius)) / 8) if 0 < radius < 1e300 else radius


def _shares(radius: float, tolerance: float, dtype: np.dtype) -> list[float]:
    """The share of the time for each sweep.

    High frequencies never fade within a sweep, and their rounding drives the mean by about
    ε · radius^¾ / 5. So before a long sweep, one with an eighth of its steps smooths them away.
    """
    ends = [1.0]
    while float(np.finfo(dtype).eps) * (ends[0] * radius) ** 0.75 > 2 * tolerance:
        ends.insert(0, ends[0] / 64)
    return np.diff(ends, prepend=0).tolist()


def _steps_for(radius: float, error: float, with_slope: bool) -> int:
    """The fewest steps for which the sum, as a function of A, stays within `error` of exp(A).

    `with_slope`, its slope also stays within `error` / ρ. That bounds the error of a derivative,
    and that of a source, which sees the sum divided by A.
    """
    radius = max(radius, LEAST_RADIUS)
    c = coefficients(radius)
    # A dropped term is off by c[k] (1 − T_k). That is at most 2 c[k], and by Markov's inequality
    # its slope is at most 2 k² c[k] / ρ.
    term_errors = 2 * c * (np.arange(len(c)) ** 2 if with_slope else 1)
    tails = np.cumsum(term_errors[::-1])[::-1]
    # A short time must get its small change right, or its derivative would be wrong.
    return max(int(np.count_nonzero(tails > error * min(radius, 1))) - 1, 1)


def _too_long(time: float, tolerance: float) -> ValueError:
    return ValueError(
        f"time={time:g} to tolerance={tolerance:g} needs more steps than the limit of "
        f"{_MAX_SWEEP_STEPS:,}. Use a shorter time or a coarser grid. {LOOSE_BOUNDS}"
    )
