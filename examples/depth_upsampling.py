"""Upsample a disparity map that has holes by a factor of 8, guided by its colour image."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data

import fedjax

FACTOR = 8

photograph, _, truth = data.stereo_motorcycle()
photograph, measured = photograph / 255, np.isfinite(truth)
known = np.zeros_like(measured)
known[::FACTOR, ::FACTOR] = measured[::FACTOR, ::FACTOR]


def bicubic() -> np.ndarray:
    """Interpolation cannot skip holes, so they first take their nearest sample's value."""
    coarse = truth[::FACTOR, ::FACTOR]
    _, nearest = ndimage.distance_transform_edt(~np.isfinite(coarse), return_indices=True)
    return ndimage.map_coordinates(
        coarse[*nearest], np.indices(truth.shape) / FACTOR, mode="nearest"
    )


def guided_filter(image: np.ndarray, radius: int = 4, epsilon: float = 1e-3) -> np.ndarray:
    """The colour guided filter of He, Sun and Tang: a local linear fit to the photograph."""

    def mean(array: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(array, 2 * radius + 1, axes=(0, 1))

    colours, centre = photograph[..., None], mean(photograph)[..., None]
    spread = mean(colours * colours.mT) - centre * centre.mT + epsilon * np.eye(3)
    image = image[..., None, None]
    slope = np.linalg.solve(spread, mean(colours * image) - centre * mean(image))
    return (mean(slope).mT @ colours + mean(mean(image) - slope.mT @ centre))[..., 0, 0]


model = fedjax.PeronaMalik(0.01, gradient="directional")
results = {
    "bicubic": bicubic(),
    "guided filter": guided_filter(bicubic()),
    "guided diffusion": np.asarray(
        fedjax.inpaint(truth, known, guide=photograph, diffusivity=model)
    ),
}

errors = {}
figure, grid = plt.subplots(2, 2, figsize=(10, 7.2), layout="constrained")
for axes, (name, image) in zip(grid.flat, {"measured": truth, **results}.items(), strict=True):
    axes.imshow(image, vmin=truth[measured].min(), vmax=truth[measured].max())
    axes.set_title(name)
    axes.set_axis_off()
for name, image in results.items():
    errors[name] = np.abs(image[measured] - truth[measured])
    rms = np.sqrt(np.mean(errors[name] ** 2))
    print(f"{name}: mean error {errors[name].mean():.2f} pixels, RMS {rms:.2f}")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/depth_upsampling.jpg", dpi=90)
