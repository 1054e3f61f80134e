"""Coherence-enhancing diffusion of noisy rings with each stencil, beside DIPlib's."""

from pathlib import Path

import diplib
import matplotlib.pyplot as plt
import numpy as np

import fedjax

TIME = 20
DIPLIB_STEP = 0.18  # The diffusion time of one of its iterations.

clean = 0.5 + 0.3 * np.cos(2 * np.pi / 6 * np.hypot(*(np.indices((128, 128)) - 63.5)))
noisy = clean + np.random.default_rng(0).normal(0, 0.15, clean.shape)

results = {"noisy": noisy}
for stencil in "sharp", "compact", "nonnegative":
    model = fedjax.CoherenceEnhancing(stencil=stencil)
    results[stencil] = np.asarray(fedjax.diffuse(noisy, TIME, diffusivity=model))
results["DIPlib"] = np.asarray(
    diplib.CoherenceEnhancingDiffusion(noisy, 0.8, 4.0, round(TIME / DIPLIB_STEP))
)

errors = {name: np.sqrt(np.mean((image - clean) ** 2)) for name, image in results.items()}
figure, row = plt.subplots(1, len(results), figsize=(11, 2.5), layout="constrained")
for axes, (name, image) in zip(row, results.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{name}, RMS error {errors[name]:.3f}", fontsize=10)
    axes.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/rings.jpg", dpi=100)
