"""The older home of the denoiser. New code calls `fedjax.pretrained.denoise`."""

import denoiser_weights
import experiments_path  # noqa: F401
from denoiser_weights import grown, save_weights
from model_clash import module_getattr

from fedjax.pretrained._denoising.network import (
    FILTERS,
    MARGIN,
    NOISE,
    STAGES,
    WIDTH,
    Denoiser,
    Images,
    Stage,
)
from fedjax.pretrained._denoising.noise import noise_level

_SHARED = {
    "WEIGHTS": denoiser_weights.WEIGHTS,
    "load_trained": denoiser_weights.load_trained,
    "load_weights": denoiser_weights.load_weights,
}
__getattr__ = module_getattr("denoising", _SHARED)
__all__ = ["FILTERS", "MARGIN", "NOISE", "STAGES", "WIDTH", "Denoiser", "Images", "Stage"]
__all__ += ["grown", "noise_level", "save_weights", *_SHARED]
