"""Folders of grey images, the noise that is added to them, and PSNR."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import experiments_path  # noqa: F401
import numpy as np
import picture_files

from fedjax.pretrained._denoising.network import NOISE

Denoise = Callable[[np.ndarray], Any]

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
_VALIDATION_STRIDE = 20


def read_channels(path: Path, grey: bool = False) -> np.ndarray:
    """The picture in [0, 1], with one or three channels on its first axis."""
    values = picture_files.read(path)[0].in_unit_range()
    if grey and values.shape[-1] == 3:
        values = values @ [[0.299], [0.587], [0.114]]
    return np.float32(np.moveaxis(values, 2, 0))


def read_folder(folder: Path) -> list[np.ndarray]:
    paths = sorted(path for path in folder.glob("*") if path.suffix.lower() in _SUFFIXES)
    if not paths:
        raise SystemExit(f"{folder} holds no images. Name a folder of PNG, JPEG or TIFF files.")
    return [read_channels(path, grey=True)[0] for path in paths]


def split(images: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Training and validation images. Every twentieth validates, starting with the first."""
    if len(images) < 2:
        raise SystemExit("Training needs at least two images, since one is kept for validation.")
    training = [image for i, image in enumerate(images) if i % _VALIDATION_STRIDE]
    return training, images[::_VALIDATION_STRIDE]


def patches(
    images: Sequence[np.ndarray], count: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Random crops, turned and mirrored at random, of shape (count, size, size, 1)."""

    def patch(image: np.ndarray) -> np.ndarray:
        top, left = (rng.integers(extent - size + 1) for extent in image.shape)
        turned = np.rot90(image[top : top + size, left : left + size], rng.integers(4))
        return turned[::-1] if rng.integers(2) else turned

    return np.stack([patch(images[i]) for i in rng.integers(len(images), size=count)])[..., None]


def with_noise(
    clean: np.ndarray, noise: float | np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return clean + np.float32(noise) * rng.standard_normal(clean.shape, np.float32)


def rescaled(denoise: Denoise, noise: float) -> Denoise:
    """A denoiser for `NOISE`, applied to other `noise` by scaling the image about mid-grey."""
    gain = np.float32(NOISE / noise)
    return lambda x: (denoise(gain * (x - 0.5) + 0.5) - 0.5) / gain + 0.5


def psnr(result: Any, clean: np.ndarray) -> float:
    error = np.clip(np.asarray(result, np.float64), 0, 1) - clean
    return float(-10 * np.log10(np.mean(error**2)))


def mean_psnr(denoise: Denoise, images: Sequence[np.ndarray], noise: float, seed: int = 0) -> float:
    """The mean of the per-image PSNR. The noise is not clipped, and the result is."""
    rng = np.random.default_rng(seed)
    batches = (image[None, :, :, None] for image in images)
    return float(np.mean([psnr(denoise(with_noise(x, noise, rng)), x) for x in batches]))
