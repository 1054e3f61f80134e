"""Two trained models that are built from fedjax's layers. Their weights come with the package."""

from fedjax.pretrained._complete_depth import complete_depth
from fedjax.pretrained._denoise import denoise

__all__ = ["complete_depth", "denoise"]
