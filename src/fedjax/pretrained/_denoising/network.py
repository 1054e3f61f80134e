"""The learned diffusion denoiser, as an NNX module."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from fedjax.nnx import FilterDiffusion
from fedjax.pretrained._denoising.noise import noise_level

Images = Float[Array, "batch height width 1"]

STAGES, FILTERS, WIDTH = 6, 24, 32
# The stages see every image scaled so that its noise is this strong.
NOISE = 25 / 255
# Filters skip windows that cross the border, so the image is mirrored by this much first.
MARGIN = 6


class Stage(nnx.Module):
    """One FED cycle through a filter bank, and the maps between its filters and the context."""

    def __init__(self, index: int, rngs: nnx.Rngs) -> None:
        zeros, small = nnx.initializers.zeros, nnx.initializers.normal(0.02)
        self.diffusion = FilterDiffusion(
            1, time=0.8, max_time=2.0, cycles=1, frozen="contrast", rngs=rngs
        )
        self.fidelity_logit = nnx.Param(jnp.full((), -2.0, jnp.float32))
        # At first this brings the responses to the remaining noise to about 1.
        self.log_gain = nnx.Param(jnp.full(FILTERS, np.log(50 + 25 * index), jnp.float32))
        self.into_context = nnx.Linear(FILTERS, WIDTH, rngs=rngs)
        self.from_context = nnx.Linear(WIDTH, FILTERS, kernel_init=small, rngs=rngs)
        self.mix = nnx.Linear(FILTERS, FILTERS, use_bias=False, kernel_init=zeros, rngs=rngs)
        self.slope = nnx.Param(jnp.full(FILTERS, -1.0, jnp.float32))

    def energy(self, u: Images) -> Array:
        """A smooth absolute value of each filter's response."""
        gain = jnp.exp(self.log_gain[...]).reshape(1, 1, 1, -1)
        return jnp.sqrt(jnp.square(gain * self.diffusion.responses(u)) + 0.25) - 0.5

    def diffusivity(self, energy: Array, context: Array) -> Array:
        local = jnp.dot(energy, self.mix.kernel[...] + jnp.diag(self.slope[...]))
        return jax.nn.sigmoid(1 + _doubled(self.from_context(context)) + local)

    def diffuse(self, u: Images, noisy: Images, diffusivity: Array) -> Images:
        return self.diffusion(
            u,
            diffusivity=diffusivity,
            fidelity=jax.nn.sigmoid(self.fidelity_logit[...]),
            target=noisy,
            max_fidelity=1.0,
            derivative="plain",  # With two steps, storing is cheaper than recomputing.
        )


class Denoiser(nnx.Module):
    """Stages of diffusion with a fidelity term. Networks predict only the diffusivities.

    They read the filters' energies, and keep a context at half resolution from stage to stage.
    Two convolutions refine it in the early stages, and two others in the late ones.
    """

    def __init__(self, rngs: nnx.Rngs) -> None:
        small = nnx.initializers.normal(0.02)
        self.stages = nnx.List([Stage(index, rngs) for index in range(STAGES)])
        self.first = nnx.Conv(WIDTH, WIDTH, (3, 3), rngs=rngs)
        self.second = nnx.Conv(WIDTH, WIDTH, (3, 3), kernel_init=small, rngs=rngs)
        self.late_first = nnx.Conv(WIDTH, WIDTH, (3, 3), rngs=rngs)
        self.late_second = nnx.Conv(WIDTH, WIDTH, (3, 3), kernel_init=small, rngs=rngs)
        self.assumed_noise: float | None = None

    def evolution(self, noisy: Images) -> Iterator[tuple[Array, Images]]:
        """Each stage's diffusivities and result, for noise of `NOISE` and even sizes."""
        u, context = noisy, jnp.zeros((), noisy.dtype)
        for index, stage in enumerate(self.stages):
            early = index < STAGES // 2
            first = self.first if early else self.late_first
            second = self.second if early else self.late_second
            energy = stage.energy(u)
            context += stage.into_context(_halved(energy))
            context += second(jax.nn.relu(first(jax.nn.relu(context))))
            diffusivity = stage.diffusivity(energy, context)
            u = stage.diffuse(u, noisy, diffusivity)
            yield diffusivity, u

    def unpadded(self, noisy: Images, noise: ArrayLike = NOISE) -> Images:
        """The result without mirroring: quicker on training patches, but poor at their rim."""
        mean = noisy.mean((1, 2), keepdims=True)
        # Without noise there is nothing to remove. The floor keeps the squares within range.
        floor = 1e-7 * jnp.abs(noisy - mean).max((1, 2), keepdims=True) + 1e-30
        scale = jnp.maximum(jnp.reshape(noise, (-1, 1, 1, 1)) / NOISE, floor)
        return mean + scale * list(self.evolution((noisy - mean) / scale))[-1][1]

    def __call__(self, noisy: Images, noise: ArrayLike | None = None) -> Images:
        """Denoise images on any scale. By default each one's `noise` is estimated."""
        if np.ndim(noisy) != 4 or noisy.shape[-1] != 1:
            raise ValueError(
                f"The denoiser takes shape (batch, height, width, 1), got {np.shape(noisy)}. "
                "Pass image[None, :, :, None]."
            )
        noisy = jnp.asarray(noisy, jnp.float32)
        noise = self.assumed_noise if noise is None else noise
        if noise is None:
            noise = jax.vmap(noise_level)(jax.lax.stop_gradient(noisy[..., 0]))
        _, height, width, _ = noisy.shape
        widths = (0, 0), (MARGIN, MARGIN + height % 2), (MARGIN, MARGIN + width % 2), (0, 0)
        result = self.unpadded(jnp.pad(noisy, widths, "reflect"), noise)
        return result[:, MARGIN : MARGIN + height, MARGIN : MARGIN + width]


def _halved(x: Array) -> Array:
    batch, height, width, channels = x.shape
    x = x.reshape(batch, height // 2, 2, width // 2, 2 * channels)
    x = x[:, :, 0] + x[:, :, 1]
    return (x[..., :channels] + x[..., channels:]) / 4


def _doubled(x: Array) -> Array:
    batch, height, width, channels = x.shape
    x = jnp.concatenate([x, x], -1)
    return jnp.stack([x, x], 2).reshape(batch, 2 * height, 2 * width, channels)
