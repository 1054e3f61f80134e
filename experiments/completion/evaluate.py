"""Compare ways to complete depth on a folder of scenes, and print a table in Markdown.

Scene number i gets its samples from `numpy.random.default_rng(i)`. A figure is the mean over the
scenes of the error on the whole image, in the unit of the files.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import patterns
from rivals import WEIGHTS, load_trained
from scenes import Scene, read_folder

import fedjax
from fedjax.pretrained._depth.interpolation import delaunay, nearest
from fedjax.pretrained._depth.rounds import complete

Method = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
Pattern = Callable[[patterns.Shape, np.random.Generator], np.ndarray]

METHODS = "nearest", "delaunay", "untrained", "unet", "diffusion"
PATTERNS: dict[str, Pattern] = {
    "0.1%": functools.partial(patterns.points, share=0.001),
    "1%": functools.partial(patterns.points, share=0.01),
    "5%": functools.partial(patterns.points, share=0.05),
    "lines": patterns.scan_lines,
    "holes": patterns.holes,
}


def untrained(depth: np.ndarray, known: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """The layer with its defaults. Invalid pixels pad the scene, so that few sizes compile."""
    height, width = depth.shape
    widths = (0, -height % 32), (0, -width % 32), (0, 0)
    images = depth[..., None], known[..., None], guide, np.ones((height, width, 1), bool)
    x, known, guide, valid = (np.pad(image, widths) for image in images)
    result = fedjax.nnx.Inpaint(1)(x, known[..., 0], guide, valid=valid[..., 0])
    return np.asarray(result)[:height, :width, 0]


def method_named(name: str, weights: Path) -> Method:
    if name == "nearest":
        return lambda depth, known, guide: nearest(depth, known)
    if name == "delaunay":
        return lambda depth, known, guide: delaunay(depth, known)
    if name == "untrained":
        return untrained
    return functools.partial(complete, network=load_trained(name, weights))


def measure(method: Method, scenes: list[Scene], pattern: Pattern) -> tuple[float, float, float]:
    """The mean RMSE and MAE, and the median CPU seconds, which leaves out compiling."""
    rmse, mae, seconds = [], [], []
    for number, (_, depth, guide) in enumerate(scenes):
        known = pattern(depth.shape, np.random.default_rng(number))
        started = time.process_time()
        error = method(np.where(known, depth, 0), known, guide) - depth
        seconds.append(time.process_time() - started)
        rmse.append(np.sqrt(np.mean(error**2)))
        mae.append(np.abs(error).mean())
    return float(np.mean(rmse)), float(np.mean(mae)), float(np.median(seconds))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="scenes whose depth has no holes")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--patterns", nargs="+", choices=PATTERNS, default=list(PATTERNS))
    parser.add_argument("--weights", type=Path, default=WEIGHTS, metavar="FOLDER")
    options = parser.parse_args(arguments)
    scenes = read_folder(options.folder)
    print("| RMSE / MAE (seconds) |", " | ".join(options.patterns), "|")
    print("|---" * (1 + len(options.patterns)) + "|")
    for name in options.methods:
        method = method_named(name, options.weights)
        figures = [measure(method, scenes, PATTERNS[key]) for key in options.patterns]
        cells = [f"{rmse:.2f} / {mae:.2f} ({seconds:.2f})" for rmse, mae, seconds in figures]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
