"""`denoise`: the trained denoiser, for one image of any size."""

from __future__ import annotations

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from fedjax._core.jax_internals import Tracer
from fedjax.pretrained._denoising.network import NOISE, Denoiser
from fedjax.pretrained._denoising.noise import noise_level
from fedjax.pretrained._tiles import tiles
from fedjax.pretrained._weights import trained

# The longest side of a tile, and its halo. Pixels further off than the halo hardly count.
LONGEST, HALO = 768, 48
MOST_CHANNELS = 4


def denoise(image: ArrayLike, noise: ArrayLike | None = None) -> Array:
    """Remove white Gaussian noise from a grey or colour image, with a trained diffusion network.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. Use `jax.vmap` for a batch of images.
    The first call at each size compiles, and a large image is processed in tiles.

    Args:
        image: Floats of shape (height, width), or (height, width, channels) with up to four
            channels, each of which is denoised on its own. The values are usually in [0, 1].
            Any other scale, such as 0 to 255, works equally well if `noise` is on that scale.
        noise: The standard deviation of the noise, in the image's units, such as `25 / 255`.
            Give one number, or one for each channel. With 0, the image is returned unchanged.
            By default it is estimated from the image, and derivatives treat that estimate as a
            constant.

    Returns:
        A JAX array with the image's shape, and its type as far as JAX allows float64. It is not
        clipped to [0, 1].

    Raises:
        TypeError: If the image does not hold floats.
        ValueError: If a shape is wrong, a value is not finite, or `noise` is negative. Traced
            values cannot be checked, so under `jax.jit` such a value gives NaN instead.

    Example:
        >>> clean = jnp.zeros((32, 32)).at[:, 16:].set(1.0)
        >>> noisy = clean + 0.1 * jax.random.normal(jax.random.key(0), clean.shape)
        >>> result = fedjax.pretrained.denoise(noisy)
        >>> bool(jnp.std(result - clean) < 0.03)
        True
    """
    if any(map(np.ma.is_masked, jax.tree.leaves((image, noise)))):
        raise TypeError(
            "denoise got a masked array, and would read the values under its mask. Fill those "
            "pixels first, as with fedjax.inpaint(image, ~image.mask)."
        )
    image = image if isinstance(image, jax.Array) else np.asarray(image)
    _check_image(image)
    if noise is not None:
        is_traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(noise))
        noise = jnp.asarray(noise) if is_traced else np.asarray(noise)
        _check_noise(noise, image)
    return _denoise(image, noise)


def _check_image(image: Array | np.ndarray) -> None:
    if not jnp.issubdtype(image.dtype, jnp.floating):
        raise TypeError(
            f"image must hold floats, got {image.dtype}. For an 8-bit image, pass image / 255."
        )
    has_channels = image.ndim == 3 and image.shape[-1] <= MOST_CHANNELS
    if not (image.ndim == 2 or has_channels) or image.size == 0:
        raise ValueError(
            "image must have shape (height, width), or (height, width, channels) with 1 to "
            f"{MOST_CHANNELS} channels, got {image.shape}. For a batch, or for more channels, "
            "use jax.vmap(denoise)."
        )
    if not isinstance(image, Tracer) and not np.isfinite(image).all():
        raise ValueError(
            "image holds NaN or infinite values. Fill those pixels first, for example with "
            "fedjax.inpaint."
        )


def _check_noise(noise: Array | np.ndarray, image: Array | np.ndarray) -> None:
    if not any(jnp.issubdtype(noise.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"noise must be a real number or None, got {noise.dtype}.")
    if noise.shape not in ((), image.shape[2:]):
        raise ValueError(
            f"noise must be one number, or one for each channel, but it has shape {noise.shape} "
            f"and the image has {image.shape}."
        )
    if isinstance(noise, Tracer):
        return
    if not (np.isfinite(noise) & (noise >= 0)).all():
        raise ValueError(f"noise is a standard deviation: finite and not negative. Got {noise}.")
    if noise.max() > 1 and not isinstance(image, Tracer):
        values = np.asarray(image)
        if 0 < values.max() - values.min() < noise.max():
            warnings.warn(
                f"noise={noise} exceeds the whole range of the image, so all detail will be lost. "
                "It is in the image's units: for an image in [0, 1], divide it by 255.",
                stacklevel=3,
            )


@jax.jit
def _denoise(image: Array, noise: Array | None) -> Array:
    planes = jnp.moveaxis(jnp.atleast_3d(image), -1, 0).astype(jnp.float32)
    if noise is None:
        noise = jax.lax.map(noise_level, jax.lax.stop_gradient(planes))
    noise = jnp.broadcast_to(noise.astype(jnp.float32), len(planes))
    # The network divides by the noise, so at 0 its gradient would be NaN even where it is unused.
    usable = jnp.where(noise == 0, NOISE, jnp.where(noise < 0, jnp.nan, noise))
    result = jnp.moveaxis(_in_tiles(planes, usable), 0, -1).astype(image.dtype)
    return jnp.where(noise[None, None] == 0, jnp.atleast_3d(image), result).reshape(image.shape)


def _in_tiles(planes: Float[Array, "channels height width"], noise: Array) -> Array:
    """The network's result. It takes one window of one channel at a time."""

    def denoised(pair: tuple[Array, Array]) -> Array:
        window, level = pair
        return nnx.merge(*trained(Denoiser, "denoiser"))(window[None, :, :, None], level)[0, ..., 0]

    parts = tiles(planes.shape[1:], LONGEST, HALO)
    windows = jnp.concatenate([planes[:, *tile.window] for tile in parts])
    # With checkpoints, a gradient too holds the network's activations for only one window.
    each = jax.checkpoint(denoised) if len(parts) > 1 else denoised
    results = jax.lax.map(each, (windows, jnp.tile(noise, len(parts))))
    for tile, result in zip(parts, jnp.split(results, len(parts)), strict=True):
        planes = planes.at[:, *tile.core].set(result[:, *tile.core_in_window])
    return planes
