"""A small U-Net that is cheap on a CPU: its convolutions run at half resolution and below."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

WIDTH, THIN = 24, 16
# How many convolutions each level has on the way down. All but the last have one on the way up.
DEPTHS = 1, 2, 1, 1, 1
# The sides of an image must be multiples of this.
MULTIPLE = 2 ** len(DEPTHS)


class Residual(nnx.Module):
    """Adds a 3×3 convolution of its rectified input."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        small = nnx.initializers.variance_scaling(0.5, "fan_in", "normal")
        self.convolution = nnx.Conv(WIDTH, WIDTH, (3, 3), kernel_init=small, rngs=rngs)

    def __call__(self, x: Array) -> Array:
        return x + self.convolution(jax.nn.relu(x))


class UNet(nnx.Module):
    """From planes of features to planes of outputs, which start near zero."""

    def __init__(self, features: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.stem = nnx.Linear(4 * features, WIDTH, rngs=rngs)
        self.down = nnx.List([nnx.List([Residual(rngs) for _ in range(n)]) for n in DEPTHS])
        self.up = nnx.List([Residual(rngs) for _ in DEPTHS[1:]])
        self.spread = nnx.Linear(WIDTH, 4 * THIN, rngs=rngs)
        self.shortcut = nnx.Linear(features, THIN, use_bias=False, rngs=rngs)
        self.head = nnx.Linear(THIN, outputs, kernel_init=nnx.initializers.normal(0.01), rngs=rngs)

    def __call__(self, planes: Float[Array, "features b h w"]) -> Float[Array, "outputs b h w"]:
        features = jnp.moveaxis(planes, 0, -1)
        x, skips = self.stem(_folded(features)), []
        for level, layers in enumerate(self.down):
            x = _halved(x) if level else x
            for layer in layers:
                x = layer(x)
            skips.append(x)
        for layer, skip in zip(self.up, skips[-2::-1], strict=True):
            x = layer(0.7 * (skip + _doubled(x)))
        x = jax.nn.relu(_unfolded(self.spread(x)) + self.shortcut(features))
        return jnp.moveaxis(self.head(x), -1, 0)


def _folded(x: Array) -> Array:
    """Each square of four pixels becomes one pixel with four times the channels."""
    batch, height, width, channels = x.shape
    x = x.reshape(batch, height // 2, 2, width // 2, 2 * channels)
    return x.swapaxes(2, 3).reshape(batch, height // 2, width // 2, 4 * channels)


def _unfolded(x: Array) -> Array:
    batch, height, width, channels = x.shape
    x = x.reshape(batch, height, width, 2, channels // 2)
    return x.swapaxes(2, 3).reshape(batch, 2 * height, 2 * width, channels // 4)


def _halved(x: Array) -> Array:
    a, b, c, d = jnp.split(_folded(x), 4, -1)
    return (a + b + c + d) / 4


def _doubled(x: Array) -> Array:
    return _unfolded(jnp.concatenate(4 * [x], -1))
