"""Pickles and imports that name a released module still load."""

import pickle

import numpy as np
import pytest
from helpers import assert_close, run_python

import fedjax

RELEASED = {
    "_filters.contrast": ["estimate_contrast"],
    "_filters.diffuse": ["diffuse"],
    "_filters.evolve": ["evolve", "trajectory"],
    "_filters.fast_jacobi": ["fast_jacobi"],
    "_filters.inpaint": ["inpaint"],
    "_filters.operators": ["Nonlinear"],
    "_filters.scale_space": ["scale_space"],
    "_models.coherence_enhancing": ["CoherenceEnhancing"],
    "_models.custom": ["Model"],
    "_models.edge_enhancing": ["EdgeEnhancing"],
    "_models.fields": ["LinkWeights", "Tensor"],
    "_models.perona_malik": ["PeronaMalik"],
    "_space.graph": ["GraphLaplacian"],
    "_time.conjugate": ["Solution"],
    "_time.schedule": ["cycle_length", "cycle_time", "step_sizes"],
    "_time.solve": ["Solution"],
    "linen._graph_diffusion": ["GraphDiffusion"],
    "linen._modules": ["Conductance", "ConvPredictor", "Diffusion", "FilterDiffusion"],
    "nnx._conductance": ["Conductance"],
    "nnx._diffusion": ["Diffusion"],
    "nnx._filter_diffusion": ["FilterDiffusion"],
    "nnx._graph_diffusion": ["GraphDiffusion"],
    "nnx._predictor": ["ConvPredictor"],
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_pickle_finds_a_name_in_its_released_module(module):
    package = fedjax if module.startswith("_") else getattr(fedjax, module.partition(".")[0])
    for name in RELEASED[module]:
        assert pickle.loads(f"cfedjax.{module}\n{name}\n.".encode()) is getattr(package, name)


def test_a_pickle_loads_before_fedjax_is_imported():
    code = "import pickle; print(pickle.loads(b'cfedjax._filters.operators\\nNonlinear\\n.'))"
    assert "Nonlinear" in run_python("-c", code)


def test_a_model_as_the_first_manual_wrote_it():
    from fedjax._base.pytree import pytree

    from fedjax._models.model import Model
    from fedjax._space.stencil import Stencil

    @pytree
    class Rational(Model):
        contrast: float

        def operator(self, image, grid, limit):
            squares = sum(slope**2 for slope in grid.under(image).gradient(image))
            return Stencil.isotropic(grid, 1 / (1 + grid.channel_sum(squares) / self.contrast**2))

    models = Rational(0.1), fedjax.PeronaMalik(0.1)
    assert_close(*(fedjax.diffuse(np.eye(8), 2.0, diffusivity=model) for model in models), 1e-6)
