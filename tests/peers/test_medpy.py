"""Perona-Malik against MedPy, which solves the same equation by small explicit steps."""

import numpy as np
from cases import random
from medpy.filter.smoothing import anisotropic_diffusion
from skimage import data

import fedjax


def test_more_cycles_approach_medpy():
    u = data.camera()[::16, ::16] / 255 + 0.1 * random(32, 32)
    expected = anisotropic_diffusion(u, niter=1000, kappa=0.1, gamma=0.005, option=2)
    model = fedjax.PeronaMalik(0.1, gradient="directional")
    errors = [
        np.std(fedjax.diffuse(u, 5, diffusivity=model, cycles=m) - expected) for m in (2, 20, 1000)
    ]
    assert errors[0] > 3 * errors[1]
    assert errors[2] < 1e-5
