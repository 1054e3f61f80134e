"""The step sizes of a FED cycle, for users who write their own loop."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from fedjax._core import checks
from fedjax._time.kernels import (
    Kernel,
    longest_cycle,
    steps_per_cycle,
    unit_cycle_time,
    unit_step_sizes,
)


def step_sizes(
    n: int,
    *,
    tau_max: float = 0.5,
    kernel: Kernel = "box",
    order: Literal["leja", "ascending"] = "leja",
) -> Float[np.ndarray, " n"]:
    """The step sizes τ₀ … τₙ₋₁ of one cycle, in float64.

    | `kernel` | τᵢ / τmax | 1-D impulse response at τmax = 1/2 |
    |---|---|---|
    | `"box"` | 1 / (2 cos²(π(2i+1)/(4n+2))) | 1/(2n+1) on −n…n |
    | `"max_variance"` | 1 / (2 cos²(π(2i+1)/(4n))) | 1/2 at ±n |
    | `"binomial"` | 1/2 | C(2n, k) / 4ⁿ |

    Args:
        n: The number of steps in the cycle.
        tau_max: The longest stable explicit step, which is 2 over the operator's spectral radius.
            With unit spacing and diffusivity, it is 1/2 in 1-D and 1/4 in 2-D.
        kernel: The filter from which the step sizes are derived: `"box"`, `"max_variance"` or
            `"binomial"`.
        order: The order of the steps. `"leja"` keeps rounding errors small. `"ascending"` is only
            for study, since in float32 it fails from about 20 steps.

    Examples:
        >>> fedjax.step_sizes(3, order="ascending").round(3)
        array([0.263, 0.409, 1.328])
    """
    n = checks.whole_number("n", n, 0)
    tau_max = checks.number("tau_max", tau_max, positive=True)
    checks.require_choice("kernel", kernel, get_args(Kernel))
    checks.require_choice("order", order, ("leja", "ascending"))
    if n > longest_cycle(kernel):
        raise ValueError(
            f"n={n:,} exceeds the limit of {longest_cycle(kernel):,} steps in a cycle. "
            "Run several shorter cycles."
        )
    return tau_max * unit_step_sizes(n, kernel, order)


def cycle_time(n: int, *, tau_max: float = 0.5, kernel: Kernel = "box") -> float:
    """The time θ(n) that a cycle of `n` steps covers.

    It is τmax (n² + n)/3 for `"box"`, τmax n² for `"max_variance"` and τmax n/2 for
    `"binomial"`.

    Args:
        n: The number of steps in the cycle.
        tau_max: The longest stable explicit step, which is 2 over the operator's spectral radius.
            With unit spacing and diffusivity, it is 1/2 in 1-D and 1/4 in 2-D.
        kernel: The filter from which the step sizes are derived: `"box"`, `"max_variance"` or
            `"binomial"`.

    Examples:
        >>> print(fedjax.cycle_time(50))
        425.0
    """
    n = checks.whole_number("n", n, 0)
    tau_max = checks.number("tau_max", tau_max, positive=True)
    checks.require_choice("kernel", kernel, get_args(Kernel))
    return np.float64(tau_max * unit_cycle_time(n, kernel))


def cycle_length(
    time: float, *, cycles: int = 1, tau_max: float = 0.5, kernel: Kernel = "box"
) -> int:
    """The fewest steps per cycle with which `cycles` cycles reach `time`.

    Args:
        time: The diffusion time to reach.
        cycles: The number of cycles that share the time.
        tau_max: The longest stable explicit step, which is 2 over the operator's spectral radius.
            With unit spacing and diffusivity, it is 1/2 in 1-D and 1/4 in 2-D.
        kernel: The filter from which the step sizes are derived: `"box"`, `"max_variance"` or
            `"binomial"`.

    Raises:
        ValueError: If that is more than 2,000 steps in a cycle (the binomial kernel has no
            such limit), or more than 10,000,000 in all.

    Examples:
        >>> fedjax.cycle_length(6, cycles=3)
        3
    """
    time = checks.number("time", time)
    cycles = checks.whole_number("cycles", cycles, 1)
    tau_max = checks.number("tau_max", tau_max, positive=True)
    checks.require_choice("kernel", kernel, get_args(Kernel))
    return steps_per_cycle(time, cycles, tau_max, kernel)
