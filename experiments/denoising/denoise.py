"""Denoise an image file. The result keeps its shape, type, range, pages and alpha."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path

import experiments_path  # noqa: F401
import jax
import numpy as np
import picture_files
from compilation_cache import use_persistent_cache
from model import load_trained
from noise import noise_level
from scipy import ndimage

# Pixels further off than the halo hardly count. Tiles bound the memory of a large picture.
TILE, HALO = 512, 48


def in_tiles(function: Callable[[np.ndarray], jax.Array], plane: np.ndarray) -> np.ndarray:
    """All windows have one shape, so `function` compiles once."""
    result, size = np.empty_like(plane), np.minimum(plane.shape, TILE + 2 * HALO)
    stride = np.where(size < plane.shape, TILE, size)
    for index in np.ndindex(*-(-np.array(plane.shape) // stride)):
        corner = stride * index
        start = np.clip(corner - HALO, 0, plane.shape - size)
        window = np.asarray(function(plane[*map(slice, start, start + size)]))
        result[*map(slice, corner, corner + stride)] = window[
            *map(slice, corner - start, corner - start + stride)
        ]
    return result


class PlaneDenoiser:
    """Denoises planes on any scale, and notes the noise that each had."""

    def __init__(self) -> None:
        model = load_trained()
        self.run = jax.jit(lambda x, noise: model(x[None, :, :, None], noise)[0, :, :, 0])
        self.noises: list[float] = []

    def __call__(self, plane: np.ndarray, noise: float | None) -> np.ndarray:
        finite = np.isfinite(plane)
        # Float32 would lose faint detail on a large offset.
        centre, scale = np.median(plane[finite]), np.ptp(plane[finite]) or 1
        x = np.float32((plane - centre) / scale)
        self.noises.append(scale * float(noise_level(x)) if noise is None else noise)
        if not finite.all():
            x = x[*ndimage.distance_transform_edt(~finite, None, False, True)]
        result = in_tiles(lambda window: self.run(window, self.noises[-1] / scale), x)
        return centre + scale * result.astype(float)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("noisy", type=Path)
    parser.add_argument("result", type=Path, help="its suffix names the format")
    parser.add_argument(
        "--noise", type=float, help="standard deviation, where white is 255; by default estimated"
    )
    options = parser.parse_args(arguments)
    if options.noise is not None and not 0 < options.noise < np.inf:
        parser.error(f"--noise must be positive, got {options.noise}")
    picture_files.require_distinct(options.noisy, options.result)
    picture_files.require_writable(options.result)
    pages = picture_files.fitted(picture_files.read(options.noisy), options.result)
    noise = options.noise and options.noise * max(page.white for page in pages) / 255
    denoiser = PlaneDenoiser()
    results = [page.filtered(functools.partial(denoiser, noise=noise)) for page in pages]
    picture_files.write(results, options.result)
    if not any(denoiser.noises):
        print("found no noise, so the values are unchanged; --noise sets it")
    else:
        print(f"removed noise of {np.mean(denoiser.noises):.3g} in the file's units")
    print(f"saved {options.result}")


if __name__ == "__main__":
    use_persistent_cache()
    main()
