"""Denoise your own picture with the trained model. Colour channels are denoised one by one."""

import argparse
from pathlib import Path

import jax
import numpy as np
from images import Denoise, read_channels, rescaled
from model import load_trained
from PIL import Image

# The model reaches about 40 pixels. Tiles bound the memory that a large picture needs.
TILE, HALO = 512, 48


def denoised(channel: np.ndarray, denoise: Denoise) -> np.ndarray:
    result, (height, width) = np.empty_like(channel), channel.shape
    for top in range(0, height, TILE):
        for left in range(0, width, TILE):
            y, x = max(top - HALO, 0), max(left - HALO, 0)
            window = channel[y : top + TILE + HALO, x : left + TILE + HALO]
            tile = np.asarray(denoise(window[None, :, :, None]))[0, top - y :, left - x :, 0]
            result[top : top + TILE, left : left + TILE] = tile[:TILE, :TILE]
    return result


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("noisy", type=Path)
    parser.add_argument("result", type=Path, help="an 8-bit picture, such as result.png")
    parser.add_argument("--noise", type=float, default=25, help="standard deviation, out of 255")
    options = parser.parse_args(arguments)
    if not 0 < options.noise < np.inf:
        parser.error(f"--noise must be positive, got {options.noise}")
    if options.result.suffix.lower() not in Image.registered_extensions():
        parser.error(f"{options.result} needs the suffix of a picture format, such as .png")
    denoise = jax.jit(rescaled(load_trained(), options.noise / 255))
    channels = [denoised(channel, denoise) for channel in read_channels(options.noisy)]
    pixels = np.uint8(np.round(255 * np.dstack(channels).clip(0, 1)))
    options.result.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels if len(channels) == 3 else pixels[:, :, 0]).save(options.result)
    print(f"saved {options.result}")


if __name__ == "__main__":
    main()
