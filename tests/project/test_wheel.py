import pytest
from helpers import ROOT, run_python

SCRIPT = """
import importlib.metadata, sys
import numpy as np
import fedjax

assert fedjax.__file__.startswith(sys.argv[1]), fedjax.__file__
assert fedjax.__version__ == importlib.metadata.version("fedjax-diffusion")

clean = np.float32(np.indices((32, 32))[1] >= 16)
noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
assert np.std(fedjax.pretrained.denoise(noisy) - clean) < 0.03

known = np.zeros(clean.shape, bool)
known[4::8, 4::16] = True
dense = fedjax.pretrained.complete_depth(clean * known, known, clean)
assert np.abs(dense - clean).mean() < 0.03

from flax import nnx

smoothed = fedjax.nnx.Diffusion(1, rngs=nnx.Rngs(0))(noisy[None, :, :, None])[0, :, :, 0]
assert np.std(smoothed - clean) < np.std(noisy - clean)
"""


@pytest.mark.slow
def test_the_installed_wheel_runs_both_models_and_the_layer(tmp_path):
    offline = "--quiet", "--no-deps", "--no-index", "--disable-pip-version-check"
    run_python("-m", "pip", "wheel", *offline, "--no-build-isolation", "-w", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    run_python("-m", "pip", "install", *offline, "--no-compile", "--target", site, wheel)
    variables = {"PYTHONPATH": str(site), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    run_python("-c", SCRIPT, site, cwd=tmp_path, **variables)
