"""Draw what the trained model's stages do to a noisy photograph."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from denoiser_weights import load_trained
from images import NOISE, psnr, with_noise
from skimage import data

from fedjax.pretrained._denoising.network import MARGIN, STAGES

clean = np.float32(data.camera()[70:262, 160:352] / 255)
noisy = with_noise(clean, NOISE, np.random.default_rng(0))
inner = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]

figure, grid = plt.subplots(2, STAGES + 1, figsize=(13, 4.1), layout="constrained")


def show(axes: plt.Axes, image: np.ndarray, title: str, colours: str = "gray") -> plt.Artist:
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
    return axes.imshow(image[inner], cmap=colours, vmin=0, vmax=1)


show(grid[0, 0], noisy, f"noisy, {psnr(noisy[inner], clean[inner]):.1f} dB")
show(grid[1, 0], clean, "clean")
for stage, (g, u) in enumerate(load_trained().evolution(noisy[None, :, :, None]), 1):
    u = np.asarray(u)[0, :, :, 0]
    show(grid[0, stage], u, f"stage {stage}, {psnr(u[inner], clean[inner]):.1f} dB")
    scale = show(grid[1, stage], np.asarray(g)[0].mean(-1), "mean diffusivity", "viridis")
figure.colorbar(scale, ax=grid[1, -1])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/learned_diffusivities.jpg", dpi=100, pil_kwargs={"quality": 90})
