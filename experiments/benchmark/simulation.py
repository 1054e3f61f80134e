"""What the readings of `simulate` and their gradient cost, beside other ways to get them.

fedjax is given only the problem's goal for the readings, as its tolerance. Each method with fixed
steps takes the fewest that meet that goal and give a gradient within 1%, and knows a bound on the
diffusivity. The gradient is that of half the readings' sum of squares. Errors are relative, in the
2-norm, to a plain RKL2 scan with far more steps.
"""

import math
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equations import Problem, Solver, cells, plate, simulated, tumour
from measure import median_times, milliseconds, seconds, table
from time_loops import crank_nicolson, euler, rkl2

PROBLEMS = "plate", "tumour", "cells"
GRADIENT_GOAL = 0.01
SLOW = 2.0  # A call of more seconds than this is timed only once.
# For each reading: the steps at which the search starts, and those of the converged solution.
STEPS = {"plate": (3, 48), "tumour": (30, 256), "cells": (8, 128)}
COUNTS = sorted({m << k for m in range(1, 16) for k in range(14)})  # From 8 on, about 9% apart.


@dataclass
class Trial:
    """One method at one setting."""

    call: Callable[[], Any]
    steps: int | None
    errors: list[float]  # Of the readings, and of the gradient if there is one.
    seconds: float
    first_call: float
    states: float | None = None

    def excess(self, problem: Problem) -> float:
        """The larger ratio of an error to its goal."""
        ratios = np.divide(self.errors, [problem.goal, GRADIENT_GOAL][: len(self.errors)])
        return float(ratios.max()) if np.isfinite(ratios).all() else math.inf


def posed(name: str, brain: Path | None, assays: Path | None) -> Problem:
    makers = {"plate": plate, "tumour": partial(tumour, brain), "cells": partial(cells, assays)}
    return makers[name]()


def program(problem: Problem, solver: Solver) -> Any:
    """The compiled map from the parameters to the readings and the gradient."""

    def both(parameters: Any) -> tuple[Any, Any]:
        readings, pull_back = jax.vjp(solver, parameters)
        return readings, pull_back(readings)[0]

    return jax.jit(both).lower(problem.parameters).compile()


def temporary_bytes(compiled: Any) -> int:
    return compiled.memory_analysis().temp_size_in_bytes


def error(result: Any, exact: Any) -> float:
    exact = np.asarray(exact, float)
    return float(np.linalg.norm(np.asarray(result) - exact) / np.linalg.norm(exact))


def with_gradient(problem: Problem, exact: Any, solver: Solver, steps: int | None) -> Trial:
    start = time.perf_counter()
    compiled = program(problem, solver)
    call, ready = partial(compiled, jnp.asarray(problem.parameters)), time.perf_counter()
    results, end = jax.block_until_ready(call()), time.perf_counter()
    errors = [error(*pair) for pair in zip(results, exact, strict=True)]
    states = temporary_bytes(compiled) / problem.start.nbytes
    return Trial(call, steps, errors, end - ready, end - start, states)


def forward_only(exact: Any, make: Callable[[int], Callable[[], Any]], steps: int) -> Trial:
    start = time.perf_counter()
    call = make(steps)
    readings, end = jax.block_until_ready(call()), time.perf_counter()
    return Trial(call, steps, [error(readings, exact[0])], seconds(call), end - start)


def cheapest(
    problem: Problem, attempt: Callable[[int], Trial], order: int, start: int, least: int = 1
) -> Trial:
    """The trial with the fewest steps, no fewer than `least`, that meets the goals.

    The error falls as steps^−order, which predicts the next count to try. The search ends when the
    count below a success has failed or, for a slow method, is predicted to fail.
    """
    counts, best, steps = [least, *(n for n in COUNTS if least < n <= 32 * start)], None, start
    while True:
        trial = attempt(steps)
        excess = trial.excess(problem)
        needed = steps * excess ** (1 / order) if excess < 100 else steps  # Else it is unstable.
        if excess <= 1:
            best, counts = trial, [n for n in counts if n < steps]
            if trial.seconds > SLOW:
                counts = [n for n in counts if n >= needed]
        else:
            counts = [n for n in counts if n > steps]
        if not counts:
            return best or trial
        steps = next((n for n in counts if n >= needed), counts[-1])


def trials(name: str, problem: Problem, libraries: bool) -> Iterator[tuple[str, Trial]]:
    start, converged = STEPS[name]
    exact = program(problem, rkl2(problem, converged))(problem.parameters)
    jax.block_until_ready(exact)
    # The fewest stable explicit steps, as a multiple of 8 so that they split into blocks.
    stable = 8 * math.ceil(problem.interval / problem.tau_max / 8)

    def search(method: Callable[..., Solver], order: int, start: int, least: int = 1) -> Trial:
        def attempt(steps: int) -> Trial:
            return with_gradient(problem, exact, method(problem, steps), steps)

        return cheapest(problem, attempt, order, start, least)

    yield "fedjax", with_gradient(problem, exact, simulated(problem), None)
    fixed = search(simulated, 2, start)
    yield "fedjax, with max_step", fixed
    yield "RKL2 scan", search(rkl2, 2, start)
    yield "Euler scan", search(euler, 1, stable, stable)
    if name == "cells":
        yield "Crank-Nicolson scan", search(crank_nicolson, 2, start)
    if not libraries:
        return

    import diffrax
    import pde
    from solver_libraries import diffrax_adaptive, diffrax_fixed, with_py_pde

    # Where stability limits the step, Euler's method needs the fewest evaluations of the rate:
    # half of Heun's, and less than half of Bosh3's or Tsit5's. The tumour needs second order.
    solver, order = (diffrax.Heun(), 2) if name == "tumour" else (diffrax.Euler(), 1)
    for label, store in ("fixed steps", False), ("fixed steps, all stored", True):
        method = partial(diffrax_fixed, solver=solver, store=store)
        yield f"diffrax {type(solver).__name__}, {label}", search(method, order, stable, stable)
    yield "diffrax Bosh3, rtol=1e-3", with_gradient(problem, exact, diffrax_adaptive(problem), None)

    def ours_forward(steps: int) -> Callable[[], Any]:
        return partial(jax.jit(simulated(problem, steps)), jnp.asarray(problem.parameters))

    yield "Readings only: fedjax, with max_step", forward_only(exact, ours_forward, fixed.steps)
    stepper, order = (pde.RungeKuttaSolver, 4) if name == "tumour" else (pde.EulerSolver, 1)
    if name == "tumour":
        stable = math.ceil(stable / 1.39)  # The classic Runge-Kutta step may be that much longer.
    attempt = partial(forward_only, exact, partial(with_py_pde, problem, solver=stepper))
    label = f"Readings only: py-pde {stepper.__name__}, JAX backend"
    yield label, cheapest(problem, attempt, order, stable, stable)


def simulation(
    names: Sequence[str], brain: Path | None, assays: Path | None, libraries: bool = True
) -> None:
    for name in names:
        problem = posed(name, brain, assays)
        found = {}
        for label, trial in trials(name, problem, libraries):
            found[label] = trial
            errors = ", ".join(f"{e:.1e}" for e in trial.errors)
            print(f"{name}, {label}: errors {errors}, {trial.seconds:.2f} s", file=sys.stderr)
        times = {label: trial.seconds for label, trial in found.items()}
        times |= median_times({k: trial.call for k, trial in found.items() if trial.seconds < SLOW})
        rows = []
        for label, trial in found.items():
            differentiated = len(trial.errors) == 2
            ours = times["fedjax" if differentiated else "Readings only: fedjax, with max_step"]
            rows.append(
                [
                    label + " (misses the goal)" * (trial.excess(problem) > 1),
                    f"{trial.steps * problem.readings:,}" if trial.steps else "adaptive",
                    f"{trial.errors[0]:.1e}",
                    f"{trial.errors[1]:.1e}" if differentiated else "",
                    milliseconds(times[label]) + " (one run)" * (trial.seconds >= SLOW),
                    f"{times[label] / ours:.2f}×",
                    f"{trial.first_call:.1f} s",
                    f"{trial.states:,.0f}" if differentiated else "",
                ]
            )
        title = f"{problem.title}: readings within {problem.goal:.1%}, and their gradient within 1%"
        both = "Error of readings", "Error of gradient"
        table(title, ["", "Steps", *both, "Time", "Over fedjax", "First call", "States"], rows)


def simulation_memory(brain: Path | None, assays: Path | None, run: bool = False) -> None:
    """The compiler's temporary memory for the readings and their gradient."""
    rows = []

    def measured(label: str, problem: Problem, steps: int) -> Any:
        compiled = program(problem, simulated(problem, steps))
        size = temporary_bytes(compiled)
        rows.append([label, f"{size / problem.start.nbytes:,.0f}", f"{size / 1e6:,.1f} MB"])
        return compiled

    fine = tumour(brain, spacing=1)
    compiled = measured(f"{fine.title}, at 1 mm", fine, STEPS["tumour"][0])
    if run:
        duration = seconds(lambda: compiled(fine.parameters))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        label = f"The same, run in {duration:.0f} s: the peak of this whole process so far"
        rows.append([label, "", f"{peak / 1e6:,.1f} MB"])
    for name in PROBLEMS:
        problem = posed(name, brain, assays)
        places = np.linspace(0, problem.start.size, 6, dtype=int)[1:-1]
        sensors = np.unravel_index(places, problem.start.shape)
        problem = replace(problem, readings=2500, observe=lambda u, at=sensors: u[at])
        measured(f"{problem.title}, 2,500 readings of 4 sensors", problem, 1)
    table("Memory of simulate, with its gradient", ["", "States", "Bytes"], rows)
