"""What a gradient, a boundary or a model costs over its simpler neighbour."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measure import camera, compiled, median_times, milliseconds, table, uniform

import fedjax
from fedjax import PeronaMalik

U = camera(0.08)
DIRECTIONAL = {"diffusivity": PeronaMalik(0.1, gradient="directional"), "method": "fsi"}


def diffusion(time: float = 50, **options: Any) -> Callable[..., Any]:
    return functools.partial(fedjax.diffuse, time=time, **options)


def gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.grad(lambda *arguments: jnp.sum(function(*arguments) ** 2))


def pairs() -> dict[str, tuple[Callable[[], Any], Callable[[], Any]]]:
    calls = {}
    models = {"linear": {}, "Perona-Malik": {"diffusivity": PeronaMalik(0.1)}, "FSI": DIRECTIONAL}
    for name, options in models.items():
        run, wrapped = diffusion(**options), diffusion(boundary="periodic", **options)
        calls[f"Gradient in the image over forward, {name}"] = (
            compiled(gradient(run), U),
            compiled(run, U),
        )
        calls[f"Periodic over reflecting, {name}"] = compiled(wrapped, U), compiled(run, U)
    planes = np.stack([U, U.T, 1 - U])
    calls["Coupled RGB FSI over three grey images"] = (
        compiled(diffusion(channel_axis=-1, **DIRECTIONAL), np.dstack(planes)),
        compiled(lambda *us: [diffusion(**DIRECTIONAL)(u) for u in us], *planes),
    )

    def presmoothed(sigma: Any, u: Any) -> Any:
        return fedjax.diffuse(u, 50, diffusivity=PeronaMalik(0.1, presmooth=sigma))

    for sigma in 1.0, 2.0:
        calls[f"Learned `presmooth` of {sigma:g} over static"] = (
            compiled(presmoothed, np.float32(sigma), U),
            compiled(functools.partial(presmoothed, sigma), U),
        )
    calls["Its gradient, over that in the image alone"] = (
        compiled(gradient(lambda both: presmoothed(*both)), (np.float32(1), U)),
        compiled(gradient(functools.partial(presmoothed, 1.0)), U),
    )
    for stencil in "compact", "sharp":
        calls[f"Coherence- over edge-enhancing, 64³, time 5, both {stencil}"] = tuple(
            compiled(diffusion(5, diffusivity=kind(0.1, stencil=stencil)), uniform(64, 64, 64))
            for kind in (fedjax.CoherenceEnhancing, fedjax.EdgeEnhancing)
        )
    calls["Likewise, with their default stencils"] = (
        calls["Coherence- over edge-enhancing, 64³, time 5, both sharp"][0],
        calls["Coherence- over edge-enhancing, 64³, time 5, both compact"][1],
    )
    for kind in fedjax.EdgeEnhancing, fedjax.CoherenceEnhancing:
        compact = compiled(diffusion(diffusivity=kind(0.1, stencil="compact")), U)
        for stencil in "sharp", "nonnegative":
            other = compiled(diffusion(diffusivity=kind(0.1, stencil=stencil)), U)
            calls[f"`{kind.__name__}`, {stencil} over compact"] = other, compact
    return calls


def features() -> None:
    # All rows take turns, since a shared host's slow spells would outlast any one of them.
    calls, rows = pairs(), []
    medians = median_times({call: call for pair in calls.values() for call in pair}, budget=40)
    for name, pair in calls.items():
        times = [medians[call] for call in pair]
        rows.append([name, *map(milliseconds, times), f"{times[0] / times[1]:.2f}×"])
    table("Features, 512² and time 50", ["", "time", "neighbour's time", "ratio"], rows)
