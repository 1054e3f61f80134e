"""Step sizes: how many a cycle needs, how long each is, and in which order they run."""

import functools
import math
from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from fedjax._core import checks

Kernel = Literal["box", "binomial", "max_variance"]

# Beyond this, float32 rounding grows too large, and ordering the steps too slow.
MAX_CYCLE_STEPS = 2_000
MAX_TOTAL_STEPS = 10_000_000
LOOSE_BOUNDS = (
    "The steps follow the bounds and not the values, so lower any max_diffusivity, max_time, "
    "max_fidelity or max_weight that is far above what you use."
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
        n: The number of steps.
        tau_max: The longest stable explicit step, 2/ρ(A).
        kernel: The filter that a cycle factorises.
        order: `"leja"` keeps rounding errors small. `"ascending"` is for study: in float32
            it fails from about 20 steps.

    Examples:
        >>> fedjax.step_sizes(3, order="ascending").round(3)
        array([0.263, 0.409, 1.328])
    """
    n = checks.whole_number("n", n, 0)
    tau_max = checks.number("tau_max", tau_max, positive=True)
    checks.require_choice("kernel", kernel, get_args(Kernel))
    checks.require_choice("order", order, ("leja", "ascending"))
    if n > _longest_cycle(kernel):
        raise ValueError(
            f"n={n:,} exceeds the limit of {_longest_cycle(kernel):,} steps in a cycle. "
            "Run several shorter cycles."
        )
    return tau_max * _unit_steps(n, kernel, order)


def cycle_time(n: int, *, tau_max: float = 0.5, kernel: Kernel = "box") -> float:
    """The time θ(n) that a cycle of `n` steps covers.

    It is τmax (n² + n)/3 for `"box"`, τmax n² for `"max_variance"` and τmax n/2 for
    `"binomial"`.

    Examples:
        >>> print(fedjax.cycle_time(50))
        425.0
    """
    n = checks.whole_number("n", n, 0)
    tau_max = checks.number("tau_max", tau_max, positive=True)
    checks.require_choice("kernel", kernel, get_args(Kernel))
    unit_time = {"box": (n * n + n) / 3, "max_variance": n * n, "binomial": n / 2}[kernel]
    return np.float64(tau_max * unit_time)


def cycle_length(
    time: float, *, cycles: int = 1, tau_max: float = 0.5, kernel: Kernel = "box"
) -> int:
    """The fewest steps per cycle with which `cycles` cycles reach `time`.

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
    # The factor keeps rounding from adding a step when a cycle reaches the time exactly.
    ratio = time / cycles / tau_max * (1 - 1e-12)
    length = {
        "box": 3 * ratio / (0.5 + math.sqrt(0.25 + 3 * ratio)),
        "max_variance": math.sqrt(ratio),
        "binomial": 2 * ratio,
    }[kernel]
    if not length <= _longest_cycle(kernel):
        raise ValueError(
            f"time={time:g} in {cycles:,} cycles needs {length:.4g} steps in each, and the limit "
            f"is {_longest_cycle(kernel):,}. Use more cycles, a shorter time or a coarser grid. "
            + LOOSE_BOUNDS
        )
    n = math.ceil(length)
    if max(n, 1) * cycles > MAX_TOTAL_STEPS:
        raise ValueError(
            f"time={time:g} with cycles={cycles:,} needs {max(n, 1) * cycles:,} steps, and the "
            f"limit is {MAX_TOTAL_STEPS:,}. Use fewer cycles or a shorter time. {LOOSE_BOUNDS}"
        )
    return n


def _longest_cycle(kernel: Kernel) -> int:
    return MAX_TOTAL_STEPS if kernel == "binomial" else MAX_CYCLE_STEPS


@functools.lru_cache(maxsize=64)
def _unit_steps(n: int, kernel: Kernel, order: str) -> np.ndarray:
    if kernel == "binomial" or n == 0:
        return np.full(n, 0.5)
    angles = np.pi * (2 * np.arange(n) + 1) / (4 * n + 2 if kernel == "box" else 4 * n)
    steps = 1 / (2 * np.cos(angles) ** 2)
    return steps[_leja_order(1 / steps)] if order == "leja" else steps


def _leja_order(points: np.ndarray) -> list[int]:
    """The largest point, then always the one with the greatest product of distances."""
    order = [int(np.argmax(points))]
    log_distance = np.zeros_like(points)
    with np.errstate(divide="ignore"):  # log 0 = −∞ retires the points already taken.
        for _ in range(len(points) - 1):
            log_distance += np.log(np.abs(points - points[order[-1]]))
            order.append(int(np.argmax(log_distance)))
    return order
