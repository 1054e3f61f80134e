"""Diffusion layers for Flax Linen. They have the same parameter trees as those for NNX."""

# Each is a thin wrapper around a core without Flax: `fedjax/_layers/__init__.py` explains how.

from fedjax.linen._graph_diffusion import GraphDiffusion
from fedjax.linen._inpaint import Inpaint
from fedjax.linen._modules import Conductance, ConvPredictor, Diffusion, FilterDiffusion

__all__ = [
    "Conductance",
    "ConvPredictor",
    "Diffusion",
    "FilterDiffusion",
    "GraphDiffusion",
    "Inpaint",
]
