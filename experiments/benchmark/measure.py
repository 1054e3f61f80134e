"""Timing, test images and tables."""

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


def fastest(calls: Mapping[Key, Callable[[], Any]], budget: float = 3.0) -> dict[Key, float]:
    """Each call's best time. They take turns, so that a slow spell hits them all alike.

    Calls that outlast `budget` seconds run only twice.
    """
    best = {key: seconds(call) for key, call in calls.items()}
    start, rounds = time.perf_counter(), 0
    while rounds < 2 or time.perf_counter() - start < budget:
        rounds += 1
        for key, call in calls.items():
            if rounds == 1 or best[key] < budget:
                best[key] = min(best[key], seconds(call))
                # Quick calls run on: the last one's idle threads still spin, and caches are cold.
                for _ in range(int(min(0.1 / best[key], 20))):
                    best[key] = min(best[key], seconds(call))
    return best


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
