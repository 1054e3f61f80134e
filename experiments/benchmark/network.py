"""What the layer costs where users put it: after each of twelve convolutions of a small network."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import plain_scan
from flax import nnx
from measure import median_times, milliseconds, seconds, table

import fedjax

BATCH, WIDTHS, DEPTH = (8, 64, 64, 3), (16, 32, 64, 128), 3
Smoothing = Callable[[int], nnx.Module] | None  # From the number of features to a layer.


class PlainScan(nnx.Module):
    """The default layer's diffusion, as a user would write it."""

    def __init__(self, features: int) -> None:
        self.contrast = nnx.Param(jnp.full(features, 0.25))
        self.time = nnx.Param(jnp.full(features, 2.0))

    def __call__(self, x: jax.Array) -> jax.Array:
        return plain_scan.perona_malik(x, self.contrast[...], self.time[...])


def built(smoothing: Smoothing) -> nnx.Module:
    """A stage for each width. Each stage after the first halves the feature maps."""
    rngs, features, layers = nnx.Rngs(0), BATCH[-1], []
    for stage, width in enumerate(WIDTHS):
        for block in range(DEPTH):
            strides = 2 if stage and not block else 1
            layers += [nnx.Conv(features, width, (3, 3), strides, rngs=rngs), nnx.gelu]
            layers += [smoothing(width)] if smoothing else []
            features = width
    return nnx.Sequential(*layers)


def training_step(smoothing: Smoothing) -> tuple[Callable[[], Any], float]:
    """The gradient as a call, and the seconds of its first one, with tracing and compiling."""
    graph, parameters = nnx.split(built(smoothing))
    x = jax.random.normal(jax.random.key(0), BATCH)
    gradient = jax.jit(jax.grad(lambda p, x: jnp.var(nnx.merge(graph, p)(x))))
    jax.clear_caches()
    start = time.perf_counter()
    step = partial(gradient.lower(parameters, x).compile(), parameters, x)
    return step, time.perf_counter() - start + seconds(step)


def network() -> None:
    smoothings: dict[str, Smoothing] = {
        "No smoothing": None,
        "Plain scan": PlainScan,
        "fedjax": fedjax.nnx.Diffusion,
        "fedjax, one cycle": partial(fedjax.nnx.Diffusion, cycles=1),
    }
    steps, first = {}, {}
    for name, smoothing in smoothings.items():
        steps[name], first[name] = training_step(smoothing)
    later = median_times(steps, budget=8)
    rows = [
        [
            name,
            milliseconds(later[name]),
            f"{later['Plain scan'] / later[name]:.2f}×",
            f"{first[name]:.1f} s",
            f"{first[name] / first['Plain scan']:.2f}×",
        ]
        for name in smoothings
    ]
    header = ["", "A training step", "Faster than the scan", "The first step", "Over the scan's"]
    table(f"A network of {len(WIDTHS) * DEPTH} convolutions, on a batch of {BATCH}", header, rows)
