"""A network's parameters as an .npz file."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from flax import nnx

# Raise this when the networks change so that older files no longer fit them.
FORMAT = 1


def save_weights(network: nnx.Module, path: Path) -> None:
    arrays = {name: np.asarray(value[...]) for name, value in _parameters(network).items()}
    np.savez(path, format=FORMAT, **arrays)


def load_weights(network: nnx.Module, path: Path) -> None:
    parameters = _parameters(network)
    with np.load(path) as file:
        if (found := file.get("format")) != FORMAT:
            raise ValueError(f"{path} has format {found}, but this program reads format {FORMAT}.")
        for name, value in parameters.items():
            if name not in file or file[name].shape != value.shape:
                raise ValueError(f"{path} holds the weights of another network: see {name}.")
            value[...] = jnp.asarray(file[name])


def _parameters(network: nnx.Module) -> dict[str, nnx.Param]:
    flat = nnx.to_flat_state(nnx.state(network, nnx.Param))
    return {"/".join(map(str, key)): value for key, value in flat}
