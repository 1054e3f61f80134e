"""A network's parameters as an .npz file."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx

from fedjax import pretrained

# Raise this when the networks change so that older files no longer fit them.
FORMAT = 1
WEIGHTS = Path(__file__).parent / "weights"
PACKAGED = Path(pretrained.__file__).parent / "weights" / "depth.npz"


def located(path: Path) -> Path:
    """The package holds the model's weights, and stands in for `WEIGHTS / "diffusion.npz"`."""
    is_ours = Path(path).resolve() == WEIGHTS.resolve() / "diffusion.npz"
    return PACKAGED if is_ours and not Path(path).exists() else path


def save_weights(network: nnx.Module, path: Path) -> None:
    arrays: dict[str, Any] = {name: np.asarray(p[...]) for name, p in _parameters(network).items()}
    np.savez(path, format=FORMAT, **arrays)


def load_weights(network: nnx.Module, path: Path) -> None:
    parameters = _parameters(network)
    with np.load(located(path)) as file:
        if (found := file.get("format")) != FORMAT:
            raise ValueError(f"{path} has format {found}, but this program reads format {FORMAT}.")
        for name, value in parameters.items():
            if name not in file or file[name].shape != value.shape:
                raise ValueError(f"{path} holds the weights of another network: see {name}.")
            value[...] = jnp.asarray(file[name])


def _parameters(network: nnx.Module) -> dict[str, nnx.Param]:
    flat = nnx.to_flat_state(nnx.state(network, nnx.Param))
    return {"/".join(map(str, key)): value for key, value in flat}
