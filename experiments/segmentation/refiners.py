"""The learned ways to refine coarse logits.

Each maps logits (batch, h, w, classes) and an image (batch, h, w, 3) in [0, 1] to better logits.
Both lie on cells of 2×2 pixels, and times and lengths are counted in cells. Each ends in a
`Calibration`, which alone is the row "bilinear".
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from camvid import CLASSES
from flax import nnx
from jaxtyping import Array, ArrayLike, Float, UInt8
from pamr import pamr
from resampling import on_cells, on_pixels

import fedjax

MAX_TIME, CYCLES = 40.0, 1


class Calibration(nnx.Module):
    """A scale and a bias for each class."""

    def __init__(self) -> None:
        self.log_scale = nnx.Param(jnp.zeros(CLASSES))
        self.bias = nnx.Param(jnp.zeros(CLASSES))

    def __call__(self, logits: Array, image: Array | None = None) -> Array:
        return jnp.exp(self.log_scale[...]) * logits + self.bias[...]


class Pamr(nnx.Module):
    """PAMR, with the settings that were best on the validation frames.

    It gets the same skip connection as `GuidedDiffusion`.
    """

    def __init__(self) -> None:
        self.skip, self.calibration = nnx.Param(jnp.zeros(CLASSES)), Calibration()

    def __call__(self, logits: Array, image: Array) -> Array:
        smooth = pamr(jax.nn.softmax(logits), image, dilations=(1, 2, 4), iterations=10)
        # The factor brings probabilities to the size of logits, where the calibration starts.
        return self.calibration(6 * smooth) + self.skip[...] * logits


class GuidedDiffusion(nnx.Module):
    """The layer alone. Each class has its own time and contrast, and all follow the image.

    The skip connection lets a class keep some of its unsmoothed logit, and so the thin things
    whose outline is too faint to stop the diffusion.
    """

    def __init__(self, max_time: float = MAX_TIME, cycles: int = CYCLES) -> None:
        edges = fedjax.PeronaMalik(0.04, function="exponential", gradient="directional")
        self.diffusion = fedjax.nnx.Diffusion(
            CLASSES, diffusivity=edges, max_time=max_time, cycles=cycles
        )
        self.colour_mix = nnx.Param(jnp.eye(3))
        self.skip, self.calibration = nnx.Param(jnp.zeros(CLASSES)), Calibration()

    def __call__(self, logits: Array, image: Array) -> Array:
        smooth = self.diffusion(logits, guide=_log_colours(image) @ self.colour_mix[...])
        return self.calibration(smooth) + self.skip[...] * logits


class Network(nnx.Module):
    """Dilated residual convolutions over the image and the probabilities. It starts out as 0."""

    def __init__(self, outputs: int, rngs: nnx.Rngs, width: int = 16) -> None:
        self.from_image = nnx.Conv(3, width, (3, 3), rngs=rngs)
        self.from_classes = nnx.Linear(CLASSES, width, rngs=rngs)
        self.blocks = nnx.List(
            [nnx.Conv(width, width, (3, 3), kernel_dilation=d, rngs=rngs) for d in (1, 2, 4)]
        )
        self.head = nnx.Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, logits: Array, image: Array) -> Array:
        # The constants bring both inputs to a size of about 1.
        x = self.from_image(4 * _log_colours(image) + 1.5)
        x = nnx.relu(x + self.from_classes(2 * jax.nn.softmax(logits / 2)))
        for block in self.blocks:
            x += nnx.relu(block(x))
        return self.head(x)


class Cnn(nnx.Module):
    """A network that corrects the logits."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.network, self.calibration = Network(CLASSES, rngs), Calibration()

    def __call__(self, logits: Array, image: Array) -> Array:
        return self.calibration(logits + self.network(logits, image))


class CnnWithDiffusion(nnx.Module):
    """That network between two diffusions. It reads the first one's result, and steers the second.

    Two more outputs z say how well each cell's two links conduct. With the step d in colour across
    a link, its weight is

        sigmoid(2 z + openness − log(0.1 + d² / 0.02²)).

    At z = 0 that is close to Perona-Malik's 1 / (1 + d² / 0.02²). So the network starts with
    the image's edges, and need only learn which of them matter.

    One more output is a confidence c. Diffusing c · logits and c alike, and dividing the two, gives
    a weighted mean, in which sure cells outvote doubtful ones.
    """

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first, self.network = GuidedDiffusion(), Network(CLASSES + 3, rngs)
        # The call brings the links. The division needs one time for all channels, so it is frozen.
        self.diffusion = fedjax.nnx.Diffusion(
            CLASSES + 1, diffusivity=1.0, time=30.0, max_time=30.0, frozen="time", cycles=CYCLES
        )
        self.openness = nnx.Param(jnp.zeros(()))
        self.skip, self.calibration = nnx.Param(jnp.zeros(CLASSES)), Calibration()

    def __call__(self, logits: Array, image: Array) -> Array:
        outputs = self.network(self.first(logits, image), image)
        correction, sureness, z = jnp.split(outputs, [CLASSES, CLASSES + 1], axis=-1)
        edges = jnp.log(0.1 + _squared_steps(_log_colours(image)) / 0.02**2)
        links = fedjax.LinkWeights(nnx.sigmoid(2 * z + self.openness[...] - edges))
        logits, confidence = logits + correction, 0.05 + nnx.sigmoid(2 * sureness)
        both = jnp.concatenate([confidence * logits, confidence], -1)
        weighted, weight = jnp.split(self.diffusion(both, diffusivity=links), [CLASSES], axis=-1)
        # A FED cycle can undershoot, so keep the weight away from 0.
        return self.calibration(weighted / jnp.maximum(weight, 0.03)) + self.skip[...] * logits


REFINERS: dict[str, Callable[[nnx.Rngs], nnx.Module]] = {
    "bilinear": lambda _: Calibration(),
    "pamr": lambda _: Pamr(),
    "diffusion": lambda _: GuidedDiffusion(),
    "cnn": Cnn,
    "cnn+diffusion": CnnWithDiffusion,
}


@nnx.jit
def refined(
    refiner: nnx.Module,
    logits: Float[ArrayLike, "rows columns classes"],
    image: UInt8[ArrayLike, "height width 3"],
) -> Float[Array, "height width classes"]:
    """From the probe's logits of one frame to logits for each of its pixels."""
    logits, cells = on_cells(logits, image)
    return on_pixels(refiner(logits[None], cells[None])[0], jnp.shape(image))


def _log_colours(image: Array) -> Array:
    """On this scale, an edge is nearly as strong in the shade as in the sun."""
    return jnp.log(image + 0.1) / 2


def _squared_steps(image: Float[Array, "batch h w 3"]) -> Float[Array, "batch h w 2"]:
    """The squared change in colour to the cell below, and to the one on the right."""
    padded = jnp.pad(image, ((0, 0), (0, 1), (0, 1), (0, 0)), "edge")
    neighbours = padded[:, 1:, :-1], padded[:, :-1, 1:]
    return jnp.stack([jnp.square(other - image).sum(-1) for other in neighbours], -1)
