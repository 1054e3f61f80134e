"""The estimate is in `fedjax.pretrained`. Older imports and pickles name this module."""

from fedjax.pretrained._denoising.noise import noise_level

__all__ = ["noise_level"]
