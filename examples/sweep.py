"""vmap over a batch of images, and over a grid of contrasts and times."""

import jax
import jax.numpy as jnp
import numpy as np
from skimage import data

import fedjax

clean = data.camera()[128:384, 128:384].reshape(4, 64, 256) / 255
noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
contrasts, times = np.array([0.02, 0.05, 0.1, 0.2]), np.array([0.5, 1, 2, 4, 8])


def psnr(contrast: jax.Array, time: jax.Array) -> jax.Array:
    def denoise(image: jax.Array) -> jax.Array:
        # A traced time needs a static bound, which sets the number of steps.
        return fedjax.diffuse(image, time, diffusivity=fedjax.PeronaMalik(contrast), max_time=8)

    return -10 * jnp.log10(jnp.mean((jax.vmap(denoise)(noisy) - clean) ** 2))


sweep = jax.jit(jax.vmap(jax.vmap(psnr, (None, 0)), (0, None)))
scores = np.asarray(sweep(contrasts, times))
row, column = np.unravel_index(scores.argmax(), scores.shape)
print(scores.round(1))
print(f"best: {scores.max():.1f} dB at contrast {contrasts[row]} and time {times[column]}")
