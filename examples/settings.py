"""Draw what the contrast, the time and the function do to Perona-Malik diffusion."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import fedjax

noisy = data.camera()[70:214, 170:314] / 255 + np.random.default_rng(0).normal(0, 0.05, (144, 144))
rows = {
    "contrast": [0.003, 0.01, 0.02, 0.05, 0.2],
    "time": [0, 1, 5, 20, 200],
    "function": ["charbonnier", "rational", "exponential", "weickert", "tukey"],
}


def smooth(contrast: float = 0.02, time: float = 20, function: str = "rational") -> np.ndarray:
    model = fedjax.PeronaMalik(contrast, function=function, presmooth=0.7)
    return np.asarray(fedjax.diffuse(noisy, time, diffusivity=model, cycles=10))


figure, grid = plt.subplots(3, 5, figsize=(10, 6.6), layout="constrained")
for row, (name, values) in zip(grid, rows.items(), strict=True):
    for axes, value in zip(row, values, strict=True):
        axes.imshow(smooth(**{name: value}), cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{name}={value!r}", fontsize=10)
        axes.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/settings.jpg", dpi=100, pil_kwargs={"quality": 88})
