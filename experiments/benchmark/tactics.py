"""What each of the CPU's tactics gains: the time without it, over the time with it.

Each runs on the work that it was made for.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
from equations import Problem, cells, plate, simulated, tumour
from features import DIRECTIONAL, U, diffusion
from measure import median_times, table, uniform
from training import as_function, trained

import fedjax
from fedjax._backend import blocking, cpu
from fedjax._backend.accelerator import Accelerator
from fedjax._backend.backend import Backend
from fedjax._backend.cpu_packing import FlatRows

LAYER, FSI, TUMOUR = "The layer's gradient", "FSI at 512²", "The tumour's gradient"
BORDER = "The gradient of g(u) with Dirichlet borders, 128²"
# For each tactic: the attribute that switches it off, its value then, and the work.
TACTICS: dict[str, tuple[object, str, object, list[str]]] = {
    "Materialization": (cpu.ShardedCpu, "materialize", Backend.materialize, [LAYER]),
    "No shared subexpressions": (cpu.ShardedCpu, "prevent_cse", Backend.prevent_cse, [LAYER]),
    "Sums by eighths": (cpu.Cpu, "total", Backend.total, ["The cells' gradient"]),
    "Groups of samples": (cpu.Cpu, "vmap", Backend.vmap, [LAYER]),
    "Packing": (cpu.Cpu, "packing", Backend.packing, ["A 512² cycle"]),
    "Whole rows": (
        FlatRows,
        "for_conversions",
        lambda self: self,
        ["The plate's gradient", TUMOUR],
    ),
    "Separate sides": (cpu.Cpu, "separates_sides", False, [BORDER]),
    "Two steps per iteration": (Accelerator, "run_loop", Backend.run_loop, ["A 512² cycle"]),
    "Threads": (cpu.Cpu, "multithreaded", Backend.multithreaded, [FSI]),
    "Strips": (blocking, "BLOCK_BYTES", 1 << 40, ["A 4096² cycle", "A 2048² cycle's gradient"]),
}


def cycle(u: Any, g: Any) -> Any:
    return fedjax.diffuse(u, 212, diffusivity=g, cycles=1)  # It has 50 steps.


def with_gradient(equation: Problem, steps: int) -> tuple[Any, ...]:
    readings = simulated(equation, steps)
    return jax.grad(lambda p: (readings(p) ** 2).sum()), equation.parameters


def soaked(u: Any, scale: Any) -> Any:
    return fedjax.simulate(
        u, [40.0], diffusivity=lambda u: scale * u**2, boundary=fedjax.Dirichlet(1.0), max_step=2.0
    ).var()


def layer_gradient() -> tuple[Any, ...]:
    layer, parameters = as_function(fedjax.nnx.Diffusion(64))
    return trained(layer), parameters, uniform(16, 32, 32, 64)


def on_square(function: Callable[..., Any], n: int) -> tuple[Any, ...]:
    return function, uniform(n, n), uniform(n, n, seed=1)


# Each gives a function and its arguments.
WORK: dict[str, Callable[[], tuple[Any, ...]]] = {
    LAYER: layer_gradient,
    FSI: lambda: (diffusion(**DIRECTIONAL), U),
    "A 512² cycle": partial(on_square, cycle, 512),
    "A 4096² cycle": partial(on_square, cycle, 4096),
    "A 2048² cycle's gradient": partial(
        on_square, jax.grad(lambda *x: cycle(*x).var(), (0, 1)), 2048
    ),
    BORDER: lambda: (jax.grad(soaked, 1), uniform(128, 128), 0.9),
    TUMOUR: lambda: with_gradient(tumour(), 30),
    "The plate's gradient": lambda: with_gradient(plate(), 3),
    "The cells' gradient": lambda: with_gradient(cells(None), 8),
}


def tactics() -> None:
    def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        jax.clear_caches()
        return partial(jax.jit(function).lower(*arguments).compile(), *jax.device_put(arguments))

    rows = []
    for job, make in WORK.items():
        work = make()
        calls = {"all": compiled(*work)}
        for name, (owner, attribute, value, jobs) in TACTICS.items():
            if job in jobs:
                with mock.patch.object(owner, attribute, value):
                    calls[name] = compiled(*work)
        times = median_times(calls, budget=2)
        rows += [[name, job, f"{times[name] / times['all']:.2f}×"] for name in list(times)[1:]]
    jax.clear_caches()
    table("The CPU's tactics", ["Tactic", "Work", "Time without it"], sorted(rows))
