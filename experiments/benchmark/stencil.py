"""Time per pixel and step, by size and by layout."""

import functools
import math
from collections.abc import Callable
from typing import Any

import handwritten
import jax
from measure import compiled, median_times, rms, table, uniform

import fedjax

STEPS = 50


def cycle(u: Any, g: Any, channel_axis: int | None = None) -> Any:
    time = fedjax.cycle_time(STEPS, tau_max=0.5 / g.ndim)
    return fedjax.diffuse(u, time, diffusivity=g, cycles=1, channel_axis=channel_axis)


def sizes() -> None:
    rows = []
    for shape in (512, 512), (1024, 1024), (4096, 4096), (128, 128, 128):
        u, g = uniform(*shape), uniform(*shape, seed=1)
        steps = fedjax.step_sizes(STEPS, tau_max=0.5 / len(shape))
        calls: dict[str, Callable[[], Any]] = {
            "fedjax": compiled(cycle, u, g),
            "Numba": functools.partial(
                handwritten.fed_cycle, u, handwritten.link_weights(g), steps
            ),
            "floor": functools.partial(handwritten.stream, u.copy(), -g, g, STEPS),
        }
        assert rms(calls["fedjax"](), calls["Numba"]()) < 1e-5
        times = median_times(calls, budget=10)
        nanoseconds = [f"{1e9 * t / STEPS / math.prod(shape):.2f}" for t in times.values()]
        name = f"{shape[0]}{'²' if len(shape) == 2 else '³'}"
        rows.append([name, *nanoseconds, f"{times['fedjax'] / times['Numba']:.2f}×"])
    header = ["", "fedjax", "Numba", "streaming floor", "fedjax over Numba"]
    table(f"Nanoseconds per pixel and step, one cycle of {STEPS}", header, rows)


def layouts() -> None:
    def ratio(one: Callable[[], Any], other: Callable[[], Any]) -> str:
        times = median_times({0: one, 1: other}, budget=2)
        return f"{times[0] / times[1]:.2f}×"

    rows, g = [], uniform(512, 512)
    for channels in 1, 3, 32:
        last = compiled(functools.partial(cycle, channel_axis=-1), uniform(512, 512, channels), g)
        first = compiled(functools.partial(cycle, channel_axis=0), uniform(channels, 512, 512), g)
        rows.append([f"Channels last over first, 512² × {channels}", ratio(last, first)])
    batch, whole = uniform(16, 256, 256), uniform(1024, 1024)
    mapped = ratio(compiled(jax.vmap(cycle), batch, batch), compiled(cycle, whole, whole))
    rows.append(["`vmap` over 16 × 256², over one 1024² image", mapped])
    table("Layouts", ["", "time"], rows)
