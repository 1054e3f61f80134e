"""Diffusion layers for Flax NNX."""

from fedjax.nnx._diffusion import Diffusion
from fedjax.nnx._filter_diffusion import FilterDiffusion
from fedjax.nnx._predictor import ConvPredictor

__all__ = ["ConvPredictor", "Diffusion", "FilterDiffusion"]
