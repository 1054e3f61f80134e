"""Train the probe and the refiners on FOLDER/train, and score them on FOLDER/val."""

import argparse
import time
from pathlib import Path

import numpy as np
from camvid import read_frames
from dinov2 import PUBLISHED
from flax import nnx
from linear_probe import fit_probe, new_probe
from overlap import mean_iou
from patch_features import patch_features
from refiner_training import examples_of, fit
from refiner_weights import restored, save
from refiners import REFINERS, refined

# The CNN's updates are cheaper without the layer, so it gets more, and no less CPU time.
UPDATES = {"bilinear": 2000, "pamr": 300, "diffusion": 400, "cnn": 850, "cnn+diffusion": 400}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds train, trainannot, val and valannot")
    parser.add_argument("--output", type=Path, default=Path("out/segmentation"))
    parser.add_argument("--methods", nargs="+", choices=REFINERS, default=list(REFINERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--updates", type=int, help="of each refiner, in place of its own number")
    parser.add_argument("--probe-updates", type=int, default=1500)
    parser.add_argument("--backbone", default=PUBLISHED, help="a name on Hugging Face, or a folder")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the backbone's features")
    options = parser.parse_args()
    if options.probe_updates < 1 or (options.updates is not None and options.updates < 1):
        parser.error("--updates and --probe-updates must be at least 1.")

    training, validation = (read_frames(options.folder, split) for split in ("train", "val"))
    features = patch_features(training.images, options.backbone, options.cache)
    # The refiners that are in the folder already were trained for the probe that is there.
    if not (path := options.output / "probe.npz").is_file():
        save(fit_probe(features, training.labels, options.probe_updates), path)
    probe = restored(new_probe(features.shape[-1]), path)
    examples = examples_of(probe(features), training)
    logits = probe(patch_features(validation.images, options.backbone, options.cache))

    for seed in options.seeds:
        for name in options.methods:
            refiner, start = REFINERS[name](nnx.Rngs(seed)), time.process_time()
            fit(refiner, examples, options.updates or UPDATES[name], seed)
            seconds = time.process_time() - start
            save(refiner, options.output / f"{name}-{seed}.npz")
            pairs = zip(logits, validation.images, strict=True)
            found = np.stack([np.asarray(refined(refiner, *pair)).argmax(-1) for pair in pairs])
            score = mean_iou(found, validation.labels)
            print(f"{name}, seed {seed}: {seconds:.0f} CPU s, validation {score:.2f}", flush=True)


if __name__ == "__main__":
    main()
