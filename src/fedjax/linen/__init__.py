"""Diffusion layers for Flax Linen. They have the same parameter trees as those for NNX."""

from fedjax.linen._modules import ConvPredictor, Diffusion, FilterDiffusion

__all__ = ["ConvPredictor", "Diffusion", "FilterDiffusion"]
