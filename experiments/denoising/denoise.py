"""Denoise an image file. The result keeps its shape, type, range, pages and alpha."""

import argparse
import functools
import math
from collections.abc import Callable
from pathlib import Path

import experiments_path  # noqa: F401
import jax
import numpy as np
import picture_files
from compilation_cache import use_persistent_cache
from scipy import ndimage
from tqdm import tqdm

from fedjax import pretrained
from fedjax.pretrained._denoising.noise import noise_level

# Pixels further off than the halo hardly count. The library would tile a large picture too, but in
# one compiled call, which cannot show its progress.
TILE, HALO = 512, 48
QUIET_SECONDS = 3  # Shorter work shows no progress.


def in_tiles(
    function: Callable[[np.ndarray], jax.Array],
    plane: np.ndarray,
    advance: Callable[[int], object] = lambda pixels: None,
) -> np.ndarray:
    """All windows have one shape, so `function` compiles once. `advance` hears of each tile."""
    result, size = np.empty_like(plane), np.minimum(plane.shape, TILE + 2 * HALO)
    stride = np.where(size < plane.shape, TILE, size)
    for index in np.ndindex(*-(-np.array(plane.shape) // stride)):
        corner = stride * index
        start = np.clip(corner - HALO, 0, plane.shape - size)
        window = np.asarray(function(plane[*map(slice, start, start + size)]))
        result[*map(slice, corner, corner + stride)] = window[
            *map(slice, corner - start, corner - start + stride)
        ]
        advance(plane[*map(slice, corner, corner + stride)].size)
    return result


class PlaneDenoiser:
    """Denoises planes on any scale, and notes the noise that each had."""

    def __init__(self, advance: Callable[[int], object] = lambda pixels: None) -> None:
        self.advance = advance
        self.noises: list[float] = []

    def __call__(self, plane: np.ndarray, noise: float | None) -> np.ndarray:
        finite = np.isfinite(plane)
        # Float32 would lose faint detail on a large offset.
        centre, scale = np.median(plane[finite]), max(np.ptp(plane[finite]), noise or 0) or 1
        x = np.float32((plane - centre) / scale)
        self.noises.append(scale * float(noise_level(x)) if noise is None else noise)
        if self.noises[-1] == 0:
            self.advance(plane.size)
            return plane
        if not finite.all():
            x = x[*ndimage.distance_transform_edt(~finite, None, False, True)]
        level = np.float32(self.noises[-1] / scale)
        result = in_tiles(lambda window: pretrained.denoise(window, level), x, self.advance)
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
    total = sum(math.prod(page.pixels.shape[:-1]) * page.colours for page in pages)
    with tqdm(
        desc="denoising", total=total, unit="px", unit_scale=True, delay=QUIET_SECONDS
    ) as bar:
        denoiser = PlaneDenoiser(bar.update)
        results = [page.filtered(functools.partial(denoiser, noise=noise)) for page in pages]
        bar.update(total - bar.n)  # Planes with no pixel to denoise were skipped.
    picture_files.write(results, options.result)
    if not any(denoiser.noises):
        print("found no noise, so the values are unchanged; --noise sets it")
    else:
        print(f"removed noise of {np.mean(denoiser.noises):.3g} in the file's units")
    print(f"saved {options.result}")


if __name__ == "__main__":
    use_persistent_cache()
    main()
