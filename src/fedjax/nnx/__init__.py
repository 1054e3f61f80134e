"""Diffusion layers for Flax NNX."""

# Each is a thin wrapper around a core without Flax: `fedjax/_layers/__init__.py` explains how.

from fedjax.nnx._conductance import Conductance
from fedjax.nnx._diffusion import Diffusion
from fedjax.nnx._filter_diffusion import FilterDiffusion
from fedjax.nnx._graph_diffusion import GraphDiffusion
from fedjax.nnx._inpaint import Inpaint
from fedjax.nnx._predictor import ConvPredictor

__all__ = [
    "Conductance",
    "ConvPredictor",
    "Diffusion",
    "FilterDiffusion",
    "GraphDiffusion",
    "Inpaint",
]
