"""The depth model and its rival, a U-Net without diffusion, with their trained weights."""

import functools
from pathlib import Path

from flax import nnx
from weights_file import WEIGHTS, load_weights

from fedjax.pretrained._depth.networks import Diffusive, Direct

NETWORKS = {"diffusion": Diffusive, "unet": Direct}


@functools.cache
def load_trained(name: str = "diffusion", folder: Path = WEIGHTS) -> Direct:
    """One of `NETWORKS`, with its weights from `folder`."""
    network = NETWORKS[name](nnx.Rngs(0))
    load_weights(network, folder / f"{name}.npz")
    return network
