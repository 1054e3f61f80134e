"""The time loops that one would write in plain JAX. `steps` counts those between two readings."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equations import Problem, Rate, Solver, cell_coefficients, cell_links, padded
from jax import lax


def scanned(
    problem: Problem, steps: int, advance: Callable[[Rate, Any, Any, float], Any]
) -> Solver:
    """Repeat `advance(rate, u, t, h)`. A gradient stores one state for each block of steps."""
    h = problem.interval / steps
    length = next(n for n in range(math.isqrt(steps), 0, -1) if steps % n == 0)
    starts = np.float32(h * np.arange(problem.readings * steps))

    def solve(parameters: Any) -> Any:
        rate = problem.rate(parameters)

        @jax.checkpoint
        def step(u: Any, t: Any) -> tuple[Any, None]:
            return advance(rate, u, t, h), None

        @jax.checkpoint
        def block(u: Any, times: Any) -> tuple[Any, None]:
            return lax.scan(step, u, times)

        def reading(u: Any, times: Any) -> tuple[Any, Any]:
            u, _ = lax.scan(block, u, times) if length > 1 else lax.scan(step, u, times[:, 0])
            return u, problem.observe(u)

        return lax.scan(reading, problem.start, starts.reshape(problem.readings, -1, length))[1]

    return solve


def euler(problem: Problem, steps: int) -> Solver:
    return scanned(problem, steps, lambda rate, u, t, h: u + h * rate(u, t))


def rkl2(problem: Problem, steps: int) -> Solver:
    """The Runge-Kutta-Legendre scheme of second order (Meyer, Balsara and Aslam 2014).

    Its s stages are stable for (s² + s − 2) / 4 explicit steps. With f₀ the rate at the start, the
    change of u is d₁ = b₁ w h f₀, and dⱼ = μⱼ dⱼ₋₁ + νⱼ dⱼ₋₂ + μⱼ w h (fⱼ₋₁ − (1 − bⱼ₋₁) f₀).
    """
    s = 3  # An odd number of stages damps the finest mode.
    while (s * s + s - 2) / 4 * problem.tau_max < problem.interval / steps:
        s += 2
    w = 4 / (s * s + s - 2)
    b = [1 / 3, 1 / 3] + [(j * j + j - 2) / (2 * j * (j + 1)) for j in range(2, s + 1)]
    reached = [w * b[j] * j * (j + 1) / 2 for j in range(s)]  # Each stage's share of the step.
    rows = [
        ((2 - 1 / j) * b[j] / b[j - 1], (1 / j - 1) * b[j] / b[j - 2], 1 - b[j - 1], reached[j - 1])
        for j in range(2, s + 1)
    ]

    def advance(rate: Rate, u: Any, t: Any, h: float) -> Any:
        initial = rate(u, t)

        @jax.checkpoint
        def stage(changes: tuple[Any, Any], row: Any) -> tuple[tuple[Any, Any], None]:
            (older, last), (mu, nu, a, share) = changes, row
            push = rate(u + last, t + share * h) - a * initial
            return (last, mu * last + nu * older + mu * w * h * push), None

        first = jnp.zeros_like(u), b[1] * w * h * initial
        return u + lax.scan(stage, first, np.float32(rows))[0][1]

    return scanned(problem, steps, advance)


def crank_nicolson(problem: Problem, steps: int) -> Solver:
    """The cells' equation with one tridiagonal solve for each step, and no recomputation.

    The midpoint m of a step solves m = u + h/2 · ((D m_x)_x + r m (1 − m)). That is made linear
    about a guess g, extrapolated from the last step: D = D(g), and m (1 − m) ≈ (1 − 2g) m + g².
    The guess is off by O(h²), so the scheme keeps its second order.
    """
    h = problem.interval / steps
    middles = np.float32(h * (np.arange(problem.readings * steps) + 0.5)).reshape(-1, steps)

    def solve(parameters: Any) -> Any:
        def step(states: tuple[Any, Any], t: Any) -> tuple[tuple[Any, Any], None]:
            before, u = states
            guess = 1.5 * u - 0.5 * before
            diffusivity, growth = cell_coefficients(parameters, guess, t)
            links, growth = h / 2 * cell_links(diffusivity), h / 2 * growth
            left, right = padded(links, 1, (1, 0)), padded(links, 1, (0, 1))
            diagonal, known = 1 + left + right - growth * (1 - 2 * guess), u + growth * guess**2
            middle = lax.linalg.tridiagonal_solve(-left, diagonal, -right, known[..., None])
            return (u, 2 * middle[..., 0] - u), None

        def reading(states: tuple[Any, Any], times: Any) -> tuple[tuple[Any, Any], Any]:
            states, _ = lax.scan(step, states, times)
            return states, problem.observe(states[1])

        return lax.scan(reading, (problem.start, problem.start), middles)[1]

    return solve
