"""Score the trained layer on FOLDER/val with other cycles, times and strides of the logits."""

import argparse
import functools
from pathlib import Path

import numpy as np
from camvid import read_frames
from dinov2 import PUBLISHED
from frame_scores import labels_and_seconds
from linear_probe import new_probe
from overlap import mean_iou
from patch_features import patch_features
from refiner_weights import COMMITTED, restored
from refiners import MAX_TIME, GuidedDiffusion, refined


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds val and valannot")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the backbone's features")
    options = parser.parse_args()

    images, labels = read_frames(options.folder, "val")
    features = patch_features(images, PUBLISHED, options.cache)
    logits = np.asarray(restored(new_probe(features.shape[-1]), COMMITTED / "probe.npz")(features))
    # The mean of 2×2 patches stands in for a network of twice the stride.
    frames, rows, columns, _ = logits.shape
    pooled = logits.reshape(frames, rows // 2, 2, columns // 2, 2, -1).mean((2, 4))

    print("| max_time | cycles | Mean IoU | At twice the stride | CPU ms |\n|---|---|---|---|---|")
    settings = [(MAX_TIME * factor, 1) for factor in (0.25, 1, 4, 16)]
    for max_time, cycles in [*settings, (MAX_TIME, 5)]:
        # The weights store each time as a share of `max_time`, so the times grow with it.
        refiner = GuidedDiffusion(max_time, cycles)
        method = functools.partial(refined, restored(refiner, COMMITTED / "diffusion-0.npz"))
        found, seconds = labels_and_seconds(method, logits, images)
        coarser, _ = labels_and_seconds(method, pooled, images)
        scores = f"{mean_iou(found, labels):.1f} | {mean_iou(coarser, labels):.1f}"
        print(f"| {max_time:g} | {cycles} | {scores} | {1000 * seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
