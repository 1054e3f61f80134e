"""Timing, test images and tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from skimage import data

Key = TypeVar("Key")


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def median_times(calls: Mapping[Key, Callable[[], Any]], budget: float = 3.0) -> dict[Key, float]:
    """Each call's median time. They take turns, so that a slow spell hits them all alike.

    A first call, which may compile, is not counted. One that outlasts `budget` seconds counts once.
    """
    for call in calls.values():
        seconds(call)
    times: dict[Key, list[float]] = {key: [] for key in calls}
    start, rounds = time.perf_counter(), 0
    while rounds < 3 or time.perf_counter() - start < budget:
        rounds += 1
        for key, call in calls.items():
            if not times[key] or times[key][0] < budget:
                times[key].append(seconds(call))
                # Quick calls run on: the last one's idle threads still spin, and caches are cold.
                times[key] += [seconds(call) for _ in range(int(min(0.1 / times[key][-1], 20)))]
    return {key: statistics.median(found) for key, found in times.items()}


def compiled(function: Callable[..., Any], *arrays: Any) -> Callable[[], Any]:
    """`function` under jit, with its arguments already on the device."""
    run, arrays = jax.jit(function), jax.device_put(arrays)
    return lambda: run(*arrays)


def uniform(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).random(shape, np.float32)


def camera(noise: float = 0.0) -> np.ndarray:
    image = data.camera() / 255 + np.random.default_rng(0).normal(0, noise, (512, 512))
    return image.astype(np.float32)


def rms(a: Any, b: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float)) ** 2)))


def milliseconds(duration: float) -> str:
    return f"{1e3 * duration:,.{1 if duration < 0.1 else 0}f} ms"


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    print(f"\n## {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
