"""Fast Explicit Diffusion as a differentiable layer for JAX.

The Flax layers are in `fedjax.nnx` and `fedjax.linen`, and the trained models are in
`fedjax.pretrained`. These three load on first use.
"""

import importlib
from types import ModuleType

from fedjax import _old_paths
from fedjax._api.contrast import estimate_contrast
from fedjax._api.diffuse import diffuse
from fedjax._api.evolve import evolve, trajectory
from fedjax._api.fast_jacobi import fast_jacobi
from fedjax._api.inpaint import inpaint
from fedjax._api.scale_space import scale_space
from fedjax._api.simulate import simulate
from fedjax._api.steady_state import steady_state
from fedjax._api.step_sizes import cycle_length, cycle_time, step_sizes
from fedjax._models.coherence_enhancing import CoherenceEnhancing
from fedjax._models.custom import Model
from fedjax._models.edge_enhancing import EdgeEnhancing
from fedjax._models.fields import Harmonic, LinkWeights, Tensor
from fedjax._models.perona_malik import PeronaMalik
from fedjax._problem.operator_types import Nonlinear
from fedjax._solvers.solution import Solution
from fedjax._space.borders import Dirichlet, Flux, Neumann, Robin
from fedjax._space.cells import Cells
from fedjax._space.graph import GraphLaplacian

__version__ = "0.2.0"

_old_paths.register()

__all__ = [
    "Cells",
    "CoherenceEnhancing",
    "Dirichlet",
    "EdgeEnhancing",
    "Flux",
    "GraphLaplacian",
    "Harmonic",
    "LinkWeights",
    "Model",
    "Neumann",
    "Nonlinear",
    "PeronaMalik",
    "Robin",
    "Solution",
    "Tensor",
    "cycle_length",
    "cycle_time",
    "diffuse",
    "estimate_contrast",
    "evolve",
    "fast_jacobi",
    "inpaint",
    "scale_space",
    "simulate",
    "steady_state",
    "step_sizes",
    "trajectory",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("nnx", "linen", "pretrained"):
        return importlib.import_module(f"fedjax.{name}")
    raise AttributeError(f"module 'fedjax' has no attribute {name!r}")
