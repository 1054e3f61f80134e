"""Add noise to a folder of clean images, and report each denoiser's PSNR, size and speed."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from baselines import MODELS
from denoiser_weights import WEIGHTS, load_weights, located
from flax import nnx
from images import NOISE, Denoise, mean_psnr, read_folder, rescaled


def denoiser(name: str, weights: Path) -> tuple[Denoise, int]:
    """The function, and its number of parameters. All but ours assume noise of 25/255."""
    if name == "bm3d":
        import bm3d  # An optional peer.

        return lambda x: bm3d.bm3d(x[0, :, :, 0], NOISE)[None, :, :, None], 0
    path = located(weights / f"{name}.npz")
    if not path.exists():
        raise SystemExit(f"{path} does not exist. Train it, or choose others with --models.")
    model = load_weights(MODELS[name](nnx.Rngs(0)), path)
    return jax.jit(lambda x: model(x)), sum(leaf.size for leaf in jax.tree.leaves(nnx.state(model)))


def seconds(denoise: Denoise, image: np.ndarray) -> float:
    start = time.perf_counter()
    jax.block_until_ready(denoise(image[None, :, :, None]))
    return time.perf_counter() - start


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", nargs="+", choices=[*MODELS, "bm3d"], default=["diffusion"])
    parser.add_argument("--noise", nargs="+", type=float, default=[25], help="out of 255")
    parser.add_argument("--rescale", action="store_true", help="scale each noise to 25 first")
    parser.add_argument("--weights", type=Path, default=WEIGHTS, help="the --out of train.py")
    options = parser.parse_args(arguments)
    if not all(0 < noise < np.inf for noise in options.noise):
        parser.error(f"--noise must be positive, got {options.noise}")
    images = read_folder(options.folder)

    def score(denoise: Denoise, noise: float) -> float:
        return mean_psnr(rescaled(denoise, noise) if options.rescale else denoise, images, noise)

    height, width = images[0].shape
    header = ["Model", *(f"PSNR at {noise:g}" for noise in options.noise), "Parameters"]
    print("|", " | ".join([*header, f"Time for {height}×{width}"]), "|")
    print("|---" * (len(header) + 1) + "|")
    for name in options.models:
        denoise, parameters = denoiser(name, options.weights)
        scores = [f"{score(denoise, noise / 255):.2f}" for noise in options.noise]
        best = min(seconds(denoise, images[0]) for _ in range(3))
        print("|", " | ".join([name, *scores, f"{parameters:,}", f"{1e3 * best:,.1f} ms"]), "|")


if __name__ == "__main__":
    main()
