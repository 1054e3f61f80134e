"""The weights of the denoiser and its rivals, as .npz files."""

from pathlib import Path
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from flax import nnx

from fedjax import pretrained
from fedjax.pretrained._denoising.network import NOISE, STAGES, Denoiser, Stage

Module = TypeVar("Module", bound=nnx.Module)

WEIGHTS = Path(__file__).parent / "weights"
PACKAGED = Path(pretrained.__file__).parent / "weights" / "denoiser.npz"


def located(path: Path) -> Path:
    """The package holds the denoiser's weights, and stands in for `WEIGHTS / "diffusion.npz"`."""
    is_ours = Path(path).resolve() == WEIGHTS.resolve() / "diffusion.npz"
    return PACKAGED if is_ours and not Path(path).exists() else path


def save_weights(model: nnx.Module, path: Path) -> None:
    flat = nnx.to_flat_state(nnx.state(model, nnx.Param))
    arrays: dict[str, Any] = {
        "/".join(map(str, key)): np.asarray(value[...]) for key, value in flat
    }
    np.savez(path, **arrays)


def load_weights(model: Module, path: Path) -> Module:
    with np.load(located(path)) as file:
        arrays = dict(file)
    if isinstance(model, Denoiser):
        _fit_to_format(model, arrays)
    for key, value in nnx.to_flat_state(nnx.state(model, nnx.Param)):
        value[...] = jnp.asarray(arrays["/".join(map(str, key))])
    return model


def _fit_to_format(model: Denoiser, arrays: dict[str, np.ndarray]) -> None:
    """Format 1 has four stages and one pair of convolutions, and assumes noise of `NOISE`."""
    count = len({key.split("/")[1] for key in arrays if key.startswith("stages/")})
    model.stages = nnx.List([Stage(index, nnx.Rngs(0)) for index in range(count)])
    model.assumed_noise = None if count == STAGES else NOISE
    for key in [key for key in arrays if key.startswith(("first/", "second/"))]:
        arrays.setdefault(f"late_{key}", arrays[key])


def grown(model: Denoiser) -> Denoiser:
    """`model` with all stages, to train on. New ones are copies of the last that do little."""
    while len(model.stages) < STAGES:
        stage = nnx.clone(model.stages[-1])
        stage.diffusion.time_logit[...] = jnp.full(1, -3.0)  # type: ignore[attr-defined]
        model.stages.append(stage)
    model.assumed_noise = None
    return model


def load_trained() -> Denoiser:
    """The denoiser for white Gaussian noise of any strength, on grey images of any scale."""
    return load_weights(Denoiser(nnx.Rngs(0)), WEIGHTS / "diffusion.npz")
