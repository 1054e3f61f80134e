"""Draw the manual's picture: the committed refiners on a photograph from scikit-image."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from camvid import NAMES
from dinov2 import PUBLISHED
from flax import nnx
from linear_probe import new_probe
from matplotlib.patches import Patch
from patch_features import patch_features
from refiner_weights import COMMITTED, restored
from refiners import REFINERS, refined
from skimage import color, data

TITLES = {"bilinear": "Bilinear", "diffusion": "Diffusion", "cnn+diffusion": "CNN and diffusion"}
# Rows of matplotlib's "tab20", in the order of the classes.
PALETTE = np.array(plt.colormaps["tab20"].colors)[[1, 10, 16, 14, 15, 4, 12, 8, 0, 6, 2]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the file to write")
    options = parser.parse_args()

    image = color.gray2rgb(data.camera()[::2, ::2])  # Nearer to the size of people in a street.
    (features,) = patch_features(image[None], PUBLISHED)
    logits = restored(new_probe(features.shape[-1]), COMMITTED / "probe.npz")(features)
    figure, row = plt.subplots(1, 3, figsize=(11, 4.6), layout="constrained")
    seen = set()
    for axes, (name, title) in zip(row, TITLES.items(), strict=True):
        refiner = restored(REFINERS[name](nnx.Rngs(0)), COMMITTED / f"{name}-0.npz")
        labels = np.asarray(refined(refiner, logits, image)).argmax(-1)
        seen.update(np.unique(labels).tolist())
        axes.imshow(0.6 * PALETTE[labels] + 0.4 * image / 255)
        axes.set_title(title)
        axes.set_axis_off()
    keys = [Patch(color=PALETTE[label], label=NAMES[label]) for label in sorted(seen)]
    figure.legend(handles=keys, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
