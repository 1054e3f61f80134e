"""The equations in diffrax and in py-pde. `steps` counts the steps between two readings."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
import pde
from equations import Problem, Solver, padded


def with_diffrax(problem: Problem, solver: Any, first_step: float, **options: Any) -> Solver:
    def solve(parameters: Any) -> Any:
        rate = problem.rate(parameters)
        term = diffrax.ODETerm(lambda t, u, _: rate(u, t))
        saveat = diffrax.SaveAt(ts=problem.times, fn=lambda t, u, _: problem.observe(u))
        start = jnp.asarray(problem.start)
        return diffrax.diffeqsolve(
            term, solver, 0, problem.duration, first_step, start, saveat=saveat, **options
        ).ys

    return solve


def diffrax_fixed(problem: Problem, steps: int, solver: Any, store: bool = False) -> Solver:
    """Equal steps. With `store`, the gradient keeps every step and so recomputes the least."""
    total = problem.readings * steps + 1  # Rounding may leave a sliver for one more step.
    adjoint = diffrax.RecursiveCheckpointAdjoint(total if store else None)
    return with_diffrax(problem, solver, problem.interval / steps, max_steps=total, adjoint=adjoint)


def diffrax_adaptive(problem: Problem, tolerance: float = 1e-3) -> Solver:
    """The usual call. Its steps hover about the stability limit, which can ruin the gradient."""
    return with_diffrax(
        problem,
        diffrax.Bosh3(),
        problem.tau_max,
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance / 100),
        max_steps=round(3 * problem.duration / problem.tau_max),
    )


class Equation(pde.PDEBase):
    """A problem in py-pde's operators, for its JAX backend.

    The grid has unit cells and is periodic, and the links that wrap around are zero. A forward
    gradient and a backward divergence then give the same stencil as all other methods have.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.parts = problem.parts(jnp.asarray(problem.parameters))

    def evolution_rate(self, state: Any, t: float = 0) -> Any:
        rate = self.make_evolution_rate(state, pde.get_backend("jax"))
        return pde.ScalarField(state.grid, np.asarray(rate(jnp.asarray(state.data), t)))

    def make_evolution_rate(self, state: Any, backend: Any) -> Callable[[Any, Any], Any]:
        options = {"bc": "periodic", "backend": backend}
        gradient = state.grid.make_operator("gradient", method="forward", **options)
        divergence = state.grid.make_operator("divergence", method="backward", **options)

        def rate(u: Any, t: Any) -> Any:
            links, rest = self.parts(u, t)
            weights = [padded(links[a], a, (0, 1)) if a in links else 0 * u for a in range(u.ndim)]
            return divergence(jnp.stack(weights) * gradient(u)) + rest

        return rate


def with_py_pde(problem: Problem, steps: int, solver: Any) -> Callable[[], np.ndarray]:
    """A call that returns the readings. The stepper is built once, as `solve` would rebuild it."""
    grid = pde.UnitGrid(problem.start.shape, periodic=True)
    start = pde.ScalarField(grid, problem.start, dtype=np.float32)
    advance = solver(Equation(problem), backend="jax").make_stepper(start, problem.interval / steps)

    def solve() -> np.ndarray:
        state, readings = start.copy(), []
        for end in problem.times:
            advance(state, end - problem.interval, end)
            readings.append(np.array(problem.observe(state.data)))
        return np.stack(readings)

    return solve
