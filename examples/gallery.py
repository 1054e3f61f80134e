"""Draw the README's picture from scikit-image's samples."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import fedjax

rng = np.random.default_rng(0)
portrait = data.astronaut()[20:244, 110:334] / 255 + rng.normal(0, 0.1, (224, 224, 3))
camera = data.camera()[60:284, 150:374] / 255
noisy = camera + rng.normal(0, 0.12, camera.shape)
cat = data.chelsea()[50:274, 130:354] / 255
known = rng.random(camera.shape) < 0.1

perona_malik = fedjax.PeronaMalik(0.03, presmooth=0.7)
edges = fedjax.EdgeEnhancing(0.01, function="exponential", presmooth=2)
pairs = {
    "Perona-Malik": (
        portrait,
        fedjax.diffuse(portrait, 8, diffusivity=perona_malik, channel_axis=-1),
    ),
    "Edge-enhancing": (noisy, fedjax.diffuse(noisy, 4, diffusivity=edges)),
    "Coherence-enhancing": (
        cat,
        fedjax.diffuse(cat, 30, diffusivity=fedjax.CoherenceEnhancing(), channel_axis=-1),
    ),
    "Inpainting from 10%": (
        np.where(known, camera, 1),
        fedjax.inpaint(
            camera, known, diffusivity=fedjax.EdgeEnhancing(0.01, function="charbonnier")
        ),
    ),
}

figure, grid = plt.subplots(2, len(pairs), figsize=(10, 5.3), layout="constrained")
for column, (title, images) in zip(grid.T, pairs.items(), strict=True):
    column[0].set_title(title)
    for axes, image in zip(column, images, strict=True):
        axes.imshow(np.asarray(image).clip(0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_axis_off()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/gallery.jpg", dpi=100, pil_kwargs={"quality": 90})
print("saved out/gallery.jpg")
