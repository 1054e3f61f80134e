"""What a training step costs, beside the plain scan and a convolution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import plain_scan
from flax import nnx
from measure import compiled, fastest, milliseconds, seconds, table, uniform

import fedjax

LISTED = (32, 16, 16, 64), (16, 32, 32, 64), (8, 128, 128, 16)
NEARBY = (24, 14, 18, 48), (16, 28, 28, 40), (6, 96, 120, 12)


def as_function(module: nnx.Module) -> tuple[Callable[..., Any], Any]:
    graph, state = nnx.split(module)
    return lambda state, x: nnx.merge(graph, state)(x), state


def trained(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda *arguments: jnp.sum(function(*arguments) ** 2), (0, 1))


def compared(name: str, x: Any, rivals: dict[str, tuple[Callable[..., Any], Any]]) -> list[str]:
    steps = {key: compiled(trained(f), p, x) for key, (f, p) in rivals.items()}
    jax.clear_caches()
    first = seconds(steps["fedjax"])
    ours, theirs = (steps[key]()[1][1] for key in ("fedjax", "plain"))
    assert abs(ours - theirs).max() < 1e-3 * abs(theirs).max()
    step = fastest(steps, budget=2)
    value = fastest({key: compiled(f, p, x) for key, (f, p) in rivals.items()}, budget=1)

    def inputs(function: Callable[..., Any], parameters: Any) -> str:
        program = jax.jit(trained(function)).lower(parameters, x).compile()
        return f"{program.memory_analysis().temp_size_in_bytes / x.nbytes:.1f}"

    return [
        name,
        *(milliseconds(step[key]) if key in step else "" for key in ("fedjax", "plain", "conv")),
        f"{step['plain'] / step['fedjax']:.1f}×",
        f"{inputs(*rivals['fedjax'])} ({inputs(*rivals['plain'])})",
        f"{value['fedjax'] / value['plain']:.2f}×",
        f"{first:.1f} s",
    ]


def layer(shape: tuple[int, ...]) -> list[str]:
    x, features = jax.random.normal(jax.random.key(0), shape), shape[-1]
    first = jnp.full(features, 0.25), jnp.full(features, 2.0)
    rivals = {
        "fedjax": as_function(fedjax.nnx.Diffusion(features)),
        "plain": (lambda p, x: plain_scan.perona_malik(x, *p), first),
        "conv": as_function(nnx.Conv(features, features, (3, 3), rngs=nnx.Rngs(0))),
    }
    return compared(str(shape), x, rivals)


def mapped(time: float) -> list[str]:
    def ours(contrast: Any, x: Any) -> Any:
        model = fedjax.PeronaMalik(contrast)
        return jax.vmap(lambda u: fedjax.diffuse(u, time, diffusivity=model))(x)

    steps, contrast = fedjax.cycle_length(time, cycles=5, tau_max=0.25), jnp.float32(0.25)
    rivals = {
        "fedjax": (ours, contrast),
        "plain": (lambda c, x: plain_scan.perona_malik(x, c, time, steps), contrast),
    }
    return compared(f"`vmap(diffuse)`, 64 × 64², time {time}", uniform(64, 64, 64), rivals)


def training() -> None:
    header = ["", "fedjax", "plain scan", "3×3 `Conv`", "faster by", "memory (plain)"]
    header += ["forward over plain", "first call"]
    rows = [*map(layer, LISTED + NEARBY), mapped(8), mapped(50)]
    table("Value and gradient of the default layer", header, rows)
