"""The parameters of the probe and of the refiners, as .npz files in one folder."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from flax import nnx

COMMITTED = Path(__file__).parent / "weights"


def parameters(module: nnx.Module) -> dict[str, nnx.Param]:
    flat = nnx.to_flat_state(nnx.state(module, nnx.Param))
    return {"/".join(map(str, key)): value for key, value in flat}


def save(module: nnx.Module, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **{name: np.asarray(value[...]) for name, value in parameters(module).items()})


def restored(module: nnx.Module, path: Path) -> nnx.Module:
    if not path.is_file():
        raise SystemExit(f"{path} is missing. Run train.py, or name another folder in --weights.")
    with np.load(path) as file:
        for name, value in parameters(module).items():
            if name not in file or file[name].shape != value.shape:
                raise SystemExit(f"{path} is for another network or backbone: see its {name}.")
            value[...] = jnp.asarray(file[name])
    return module
