"""Score each way of refining the probe's logits on FOLDER/test, by mean IoU in percent."""

import argparse
import functools
import json
from collections.abc import Iterator
from pathlib import Path

import dense_crf
import numpy as np
from camvid import VOID, read_frames
from dinov2 import PUBLISHED
from flax import nnx
from frame_scores import Method, labels_and_seconds
from linear_probe import new_probe
from overlap import mean_iou, near_edges
from patch_features import patch_features
from refiner_weights import COMMITTED, parameters, restored
from refiners import REFINERS, refined

METHODS = [*REFINERS, "densecrf"]


def methods(weights: Path) -> Iterator[tuple[str, list[Method], int]]:
    """Each method's name, a function for each seed in `weights`, and its number of parameters."""
    for name, build in REFINERS.items():
        seeds = [restored(build(nnx.Rngs(0)), p) for p in sorted(weights.glob(f"{name}-*.npz"))]
        if not seeds:
            continue
        size = sum(value.size for value in parameters(seeds[0]).values())
        yield name, [functools.partial(refined, refiner) for refiner in seeds], size
        if name == "bilinear" and dense_crf.IS_INSTALLED:
            yield "densecrf", [functools.partial(dense_crf.refined_by_crf, seeds[0])], size


def _summary(scores: list[float]) -> str:
    return f"{np.mean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds test and testannot")
    parser.add_argument("--json", type=Path, help="gets each method's mean IoU over its seeds")
    parser.add_argument("--split", default="test", choices=["test", "val", "train"])
    parser.add_argument("--weights", type=Path, default=COMMITTED, help="the output of train.py")
    parser.add_argument("--backbone", default=PUBLISHED, help="a name on Hugging Face, or a folder")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the backbone's features")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    if not (options.weights / "probe.npz").is_file():
        parser.error(f"{options.weights} has no probe.npz. Name a folder that train.py wrote.")

    images, labels = read_frames(options.folder, options.split)
    edge_labels = np.where(near_edges(labels), labels, VOID)
    features = patch_features(images, options.backbone, options.cache)
    logits = restored(new_probe(features.shape[-1]), options.weights / "probe.npz")(features)

    if "densecrf" in options.methods and not dense_crf.IS_INSTALLED:
        print("DenseCRF is left out, since pydensecrf2 is not installed.\n")
    print("| Method | Mean IoU | Near edges | Parameters | CPU ms |\n|---|---|---|---|---|")
    results = {}
    for name, seeds, size in methods(options.weights):
        if name not in options.methods:
            continue
        found, seconds = zip(*(labels_and_seconds(f, logits, images) for f in seeds), strict=True)
        whole, edges = ([mean_iou(f, truth) for f in found] for truth in (labels, edge_labels))
        cells = name, _summary(whole), _summary(edges), size, round(1000 * np.median(seconds))
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        results[name] = float(np.mean(whole))
    if options.json:
        options.json.parent.mkdir(parents=True, exist_ok=True)
        options.json.write_text(json.dumps(results, indent=2) + "\n", "utf-8")


if __name__ == "__main__":
    main()
