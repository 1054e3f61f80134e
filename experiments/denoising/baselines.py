"""What the denoiser is compared with."""

import itertools

import jax
from flax import nnx
from model import Denoiser, Images


class PlainCNN(nnx.Module):
    """A small DnCNN: 3×3 convolutions that predict the noise. It is as large as the denoiser."""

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


MODELS = {"diffusion": Denoiser, "cnn": PlainCNN}
