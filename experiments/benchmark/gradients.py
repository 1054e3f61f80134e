"""The memory, time and accuracy of gradients, and the time to compile."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measure import camera, compiled, median_times, milliseconds, seconds, table, uniform

import fedjax

U, G = camera(0.08), uniform(512, 512)


def cycle(n: int, derivative: Any = "reversed") -> Callable[..., Any]:
    time = fedjax.cycle_time(n, tau_max=0.25)
    return lambda u, g: fedjax.diffuse(u, time, diffusivity=g, cycles=1, derivative=derivative)


def perona_malik(cycles: int, n: int = 10) -> Callable[..., Any]:
    time = cycles * fedjax.cycle_time(n, tau_max=0.25)
    return lambda u, c: fedjax.diffuse(u, time, diffusivity=fedjax.PeronaMalik(c), cycles=cycles)


def differentiated(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda *x: jnp.sum(function(*x) ** 2), (0, 1))


def images_held(function: Callable[..., Any], second: Any) -> float:
    program = jax.jit(differentiated(function)).lower(U, second).compile()
    return program.memory_analysis().temp_size_in_bytes / U.nbytes


def gradients() -> None:
    rows = []
    for n in 10, 1000:
        held = (f"{images_held(cycle(n, mode), G):,.1f}" for mode in ("reversed", "plain"))
        rows.append([f"Memory in images, n = {n:,}", *held])
    further = (images_held(perona_malik(10), 0.1) - images_held(perona_malik(2), 0.1)) / 8
    rows.append(["Each further Perona-Malik cycle, in images", f"{further:.1f}", ""])

    calls = {
        mode: compiled(differentiated(cycle(50, mode)), U, G) for mode in ("reversed", "plain")
    }
    times = median_times({**calls, "forward": compiled(cycle(50), U, G)})
    label = f"Value and gradient over forward ({milliseconds(times['forward'])}), n = 50"
    rows.append([label, *(f"{times[mode] / times['forward']:.1f}×" for mode in calls)])

    def error(mode: str) -> str:
        rounded = compiled(differentiated(cycle(200, mode)), U, G)()[1]
        pairs = zip(jax.device_get(rounded), exact, strict=True)
        return f"{max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs):.1e}"

    with jax.enable_x64():
        exact = jax.device_get(differentiated(cycle(200))(U.astype(float), G.astype(float))[1])
    rows.append(["Relative float32 error of the gradient, n = 200", *map(error, calls)])
    table("Gradients, 512²", ["", "reversed", "plain"], rows)


def first_calls() -> None:
    def first(function: Callable[..., Any], second: Any) -> str:
        jax.clear_caches()
        return f"{seconds(compiled(function, U, second)):.2f} s"

    cases = {f"One cycle, n = {n:,}": (cycle(n), G) for n in (10, 1000)}
    cases["Five Perona-Malik cycles, n = 10"] = perona_malik(5), np.float32(0.1)
    rows = [[name, first(f, x), first(differentiated(f), x)] for name, (f, x) in cases.items()]
    table("First call, 512²", ["", "forward", "value and gradient"], rows)
