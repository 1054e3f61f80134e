"""The step sizes of a FED cycle: how many it needs, how long each is, and in which order they run.

A cycle Π (I + τᵢ A) is a polynomial in A with roots at −1/τᵢ. The τᵢ are chosen so that, for the
1-D Laplacian, this polynomial is a smoothing filter: the cycle's *kernel*. It then stays within
[−1, 1] for every A with ρ(A) ≤ 2 / tau_max, though single steps are far longer than tau_max.
"""

import functools
import math
from typing import Literal

import numpy as np

Kernel = Literal["box", "binomial", "max_variance"]

# Beyond this, float32 rounding grows too large, and ordering the steps too slow.
MAX_CYCLE_STEPS = 2_000
MAX_TOTAL_STEPS = 10_000_000
LOOSE_BOUNDS = (
    "The steps follow the bounds and not the values, so lower any max_diffusivity, max_time, "
    "max_fidelity or max_weight that is far above what you use."
)


def unit_cycle_time(steps: int, kernel: Kernel = "box") -> float:
    """The time that a cycle of so many steps covers, in units of tau_max."""
    n = steps
    return {"box": (n * n + n) / 3, "max_variance": n * n, "binomial": n / 2}[kernel]


def steps_per_cycle(time: float, cycles: int, tau_max: float, kernel: Kernel) -> int:
    """The fewest steps in each of `cycles` cycles that reach `time`. It inverts the above."""
    # The factor keeps rounding from adding a step when a cycle reaches the time exactly.
    ratio = time / cycles / tau_max * (1 - 1e-12)
    length = {
        "box": 3 * ratio / (0.5 + math.sqrt(0.25 + 3 * ratio)),
        "max_variance": math.sqrt(ratio),
        "binomial": 2 * ratio,
    }[kernel]
    if not length <= longest_cycle(kernel):
        raise ValueError(
            f"time={time:g} in {cycles:,} cycles needs {length:.4g} steps in each, and the limit "
            f"is {longest_cycle(kernel):,}. Use more cycles, a shorter time or a coarser grid. "
            + LOOSE_BOUNDS
        )
    n = math.ceil(length)
    if max(n, 1) * cycles > MAX_TOTAL_STEPS:
        raise ValueError(
            f"time={time:g} with cycles={cycles:,} needs {max(n, 1) * cycles:,} steps, and the "
            f"limit is {MAX_TOTAL_STEPS:,}. Use fewer cycles or a shorter time. {LOOSE_BOUNDS}"
        )
    return n


def longest_cycle(kernel: Kernel) -> int:
    return MAX_TOTAL_STEPS if kernel == "binomial" else MAX_CYCLE_STEPS


@functools.lru_cache(maxsize=64)
def unit_step_sizes(n: int, kernel: Kernel, order: str = "leja") -> np.ndarray:
    """τᵢ / tau_max, for i = 0 … n − 1. The result is cached, so do not write to it."""
    if kernel == "binomial" or n == 0:
        return np.full(n, 0.5)
    angles = np.pi * (2 * np.arange(n) + 1) / (4 * n + 2 if kernel == "box" else 4 * n)
    steps = 1 / (2 * np.cos(angles) ** 2)
    return steps[_leja_order(1 / steps)] if order == "leja" else steps


def _leja_order(points: np.ndarray) -> list[int]:
    """The largest point, then always the one with the greatest product of distances to those taken.

    The steps commute, but their rounding errors do not. In this order of its roots, the
    polynomial's partial products stay small. In ascending order they overflow float32 within 100
    steps.
    """
    order = [int(np.argmax(points))]
    log_distance = np.zeros_like(points)
    with np.errstate(divide="ignore"):  # log 0 = −∞ retires the points already taken.
        for _ in range(len(points) - 1):
            log_distance += np.log(np.abs(points - points[order[-1]]))
            order.append(int(np.argmax(log_distance)))
    return order
