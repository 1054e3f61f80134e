"""What the denoiser is compared with."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
from flax import nnx

import fedjax
from fedjax.pretrained._denoising.network import Denoiser, Images


class PlainCNN(nnx.Module):
    """A small DnCNN: 3×3 convolutions that predict the noise."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        he, zeros = nnx.initializers.he_normal(), nnx.initializers.zeros
        widths = [1] + [28] * 5
        self.hidden = nnx.List(
            nnx.Conv(a, b, (3, 3), kernel_init=he, rngs=rngs) for a, b in itertools.pairwise(widths)
        )
        self.last = nnx.Conv(widths[-1], 1, (3, 3), kernel_init=zeros, rngs=rngs)

    def __call__(self, noisy: Images) -> Images:
        x = 4 * (noisy - 0.5)
        for convolution in self.hidden:
            x = jax.nn.relu(convolution(x))
        return noisy - self.last(x) / 4


def _classic(diffusivity: Any) -> Callable[[nnx.Rngs], nnx.Module]:
    """A layer that learns only its time, and its contrast if it has one."""
    return lambda rngs: fedjax.nnx.Diffusion(1, diffusivity=diffusivity, rngs=rngs)


MODELS: dict[str, Callable[[nnx.Rngs], Any]] = {
    "gaussian": _classic(1.0),
    "perona-malik": _classic(fedjax.PeronaMalik(0.03, presmooth=0.5)),
    "edge-enhancing": _classic(fedjax.EdgeEnhancing(0.01, presmooth=0.5)),
    "diffusion": Denoiser,
    "cnn": PlainCNN,
}
