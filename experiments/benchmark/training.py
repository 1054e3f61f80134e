"""What the layer and `vmap(diffuse)` cost, beside the scan that a user could write."""

import functools
import statistics
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import plain_scan
from flax import nnx
from measure import compiled, median_times, milliseconds, seconds, table, uniform

import fedjax

LISTED = (32, 16, 16, 64), (16, 32, 32, 64), (8, 128, 128, 16)
NEARBY = (24, 14, 18, 48), (16, 28, 28, 40), (6, 96, 120, 12)
# The shapes of batches of grey images, each with a diffusion time.
BATCHES = [((16, 28, 28), 8), ((256, 28, 28), 8), ((37, 45, 51), 8), ((64, 64, 64), 8)]
BATCHES += [((16, 128, 128), 8), ((256, 128, 128), 8), ((256, 28, 28), 50), ((64, 64, 64), 50)]

# A function of some parameters and an input, with those parameters.
Rival: TypeAlias = tuple[Callable[..., Any], Any]


def as_function(module: nnx.Module) -> Rival:
    graph, state = nnx.split(module)
    return lambda state, x: nnx.merge(graph, state)(x), state


def trained(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda *arguments: jnp.sum(function(*arguments) ** 2), (0, 1))


def compared(x: Any, rivals: dict[str, Rival]) -> list[str]:
    """The times for value and gradient, both speed-ups over the plain scan, and the memory."""
    x = jax.device_put(x)
    programs = {key: jax.jit(trained(f)).lower(p, x).compile() for key, (f, p) in rivals.items()}
    steps = {key: functools.partial(programs[key], p, x) for key, (_, p) in rivals.items()}
    ours, theirs = (steps[key]()[1][1] for key in ("fedjax", "plain"))
    assert abs(ours - theirs).max() < 1e-3 * abs(theirs).max()
    step = median_times(steps, budget=2)
    forward = {key: compiled(rivals[key][0], rivals[key][1], x) for key in ("fedjax", "plain")}
    value = median_times(forward, budget=1)
    size = forward["fedjax"]().nbytes
    held = {key: programs[key].memory_analysis().temp_size_in_bytes / size for key in forward}
    return [
        *map(milliseconds, step.values()),
        f"{step['plain'] / step['fedjax']:.1f}×",
        f"{value['plain'] / value['fedjax']:.1f}×",
        f"{held['fedjax']:.1f} ({held['plain']:.0f})",
    ]


def layer_rivals(features: int) -> dict[str, Rival]:
    initial = jnp.full(features, 0.25), jnp.full(features, 2.0)
    return {
        "fedjax": as_function(fedjax.nnx.Diffusion(features)),
        "plain": (lambda p, x: plain_scan.perona_malik(x, *p), initial),
        "conv": as_function(nnx.Conv(features, features, (3, 3), rngs=nnx.Rngs(0))),
    }


def first_gradient(shape: tuple[int, ...]) -> list[str]:
    """The median time of a first call, which traces and compiles, over five turns each."""
    rivals = layer_rivals(shape[-1])
    times: dict[str, list[float]] = {"fedjax": [], "plain": []}
    for _ in range(5):
        for key, turns in times.items():
            function, parameters = rivals[key]
            jax.clear_caches()
            turns.append(seconds(compiled(trained(function), parameters, uniform(*shape))))
    ours, plain = map(statistics.median, times.values())
    return [str(shape), f"{ours:.2f} s", f"{plain:.2f} s", f"{ours / plain:.1f}×"]


def smoothers(time: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Perona-Malik as a function of the contrast: ours for one image, and the scan for a batch."""
    steps = fedjax.cycle_length(time, cycles=5, tau_max=0.25)
    return (
        lambda c, u: fedjax.diffuse(u, time, diffusivity=fedjax.PeronaMalik(c)),
        lambda c, x: plain_scan.perona_malik(x, c, time, steps),
    )


def over_images(shape: tuple[int, ...], time: float) -> list[str]:
    (ours, plain), contrast = smoothers(time), jnp.float32(0.25)
    rivals = {"fedjax": (jax.vmap(ours, (None, 0)), contrast), "plain": (plain, contrast)}
    return [f"{shape}, time {time}", *compared(uniform(*shape), rivals)]


def over_contrasts(count: int, side: int, time: float) -> list[str]:
    (ours, plain), contrasts = smoothers(time), jnp.linspace(0.1, 0.5, count)
    rivals = {
        "fedjax": (jax.vmap(ours, (0, None)), contrasts),
        "plain": (jax.vmap(lambda c, u: plain(c, u[None])[0], (0, None)), contrasts),
    }
    return [f"{count} contrasts on {side}², time {time}", *compared(uniform(side, side), rivals)]


COLUMNS = "faster by", "forward, faster by", "memory (plain)"


def training() -> None:
    rows = []
    for shape in LISTED + NEARBY:
        x = jax.random.normal(jax.random.key(0), shape)
        rows.append([shape, *compared(x, layer_rivals(shape[-1]))])
    header = "", "fedjax", "plain scan", "3×3 `Conv`", *COLUMNS
    table("Value and gradient of the default layer", header, rows)
    rows = [first_gradient(shape) for shape in (LISTED[0], NEARBY[0])]
    table("The layer's first gradient", ["", "fedjax", "plain scan", "ratio"], rows)


def mapped() -> None:
    rows = [over_images(*batch) for batch in BATCHES]
    rows += [over_contrasts(32, 64, 8), over_contrasts(16, 128, 50)]
    table("Value and gradient of `vmap(diffuse)`", ["", "fedjax", "plain scan", *COLUMNS], rows)
