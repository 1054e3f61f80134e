"""The learned diffusion denoiser, and its trained weights."""

from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from fedjax.nnx import FilterDiffusion

Images = Float[Array, "batch height width 1"]
Module = TypeVar("Module", bound=nnx.Module)

WEIGHTS = Path(__file__).parent / "weights"
STAGES, FILTERS, WIDTH = 4, 24, 32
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
    """Four stages of diffusion with a fidelity term. Networks predict only the diffusivities.

    They read the filters' energies, and keep a context at half resolution from stage to stage.
    All stages refine it with the same two convolutions.
    """

    def __init__(self, rngs: nnx.Rngs) -> None:
        small = nnx.initializers.normal(0.02)
        self.stages = nnx.List([Stage(index, rngs) for index in range(STAGES)])
        self.first = nnx.Conv(WIDTH, WIDTH, (3, 3), rngs=rngs)
        self.second = nnx.Conv(WIDTH, WIDTH, (3, 3), kernel_init=small, rngs=rngs)

    def evolution(self, noisy: Images) -> Iterator[tuple[Array, Images]]:
        """Each stage's diffusivities and result, for an even height and width."""
        u, context = noisy, jnp.zeros((), noisy.dtype)
        for stage in self.stages:
            energy = stage.energy(u)
            context += stage.into_context(_halved(energy))
            context += self.second(jax.nn.relu(self.first(jax.nn.relu(context))))
            diffusivity = stage.diffusivity(energy, context)
            u = stage.diffuse(u, noisy, diffusivity)
            yield diffusivity, u

    def unpadded(self, noisy: Images) -> Images:
        """The result without mirroring: quicker on training patches, but poor at their rim."""
        return list(self.evolution(noisy))[-1][1]

    def __call__(self, noisy: Images) -> Images:
        if np.ndim(noisy) != 4 or noisy.shape[-1] != 1:
            raise ValueError(
                f"The denoiser takes shape (batch, height, width, 1), got {np.shape(noisy)}. "
                "Pass image[None, :, :, None]."
            )
        _, height, width, _ = noisy.shape
        widths = (0, 0), (MARGIN, MARGIN + height % 2), (MARGIN, MARGIN + width % 2), (0, 0)
        result = self.unpadded(jnp.pad(jnp.asarray(noisy, jnp.float32), widths, "reflect"))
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


def save_weights(model: nnx.Module, path: Path) -> None:
    flat = nnx.to_flat_state(nnx.state(model, nnx.Param))
    arrays = {"/".join(map(str, key)): np.asarray(value[...]) for key, value in flat}
    np.savez(path, allow_pickle=False, **arrays)


def load_weights(model: Module, path: Path) -> Module:
    with np.load(path) as arrays:
        for key, value in nnx.to_flat_state(nnx.state(model, nnx.Param)):
            value[...] = jnp.asarray(arrays["/".join(map(str, key))])
    return model


def load_trained() -> Denoiser:
    """The denoiser for Gaussian noise of 25/255 on grey images in [0, 1]."""
    return load_weights(Denoiser(nnx.Rngs(0)), WEIGHTS / "diffusion.npz")
