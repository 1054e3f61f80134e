"""Train a diffusion layer to denoise one photograph, then try it on another."""

import argparse
from pathlib import Path

import experiments_path  # noqa: F401
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import picture_files
from flax import nnx
from matplotlib.backend_bases import FigureCanvasBase
from skimage import color, data
from tqdm import trange

import fedjax

NOISE, STEPS, PATCH = 25 / 255, 150, 96


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return -10 * np.log10(np.mean((image - clean) ** 2))


def train(photograph: np.ndarray, rng: np.random.Generator) -> fedjax.nnx.Diffusion:
    layer = fedjax.nnx.Diffusion(photograph.shape[-1])
    schedule = optax.cosine_decay_schedule(0.1, STEPS)
    optimizer = nnx.Optimizer(layer, optax.adam(schedule), wrt=nnx.Param)

    @nnx.jit
    def step(
        layer: nnx.Module, optimizer: nnx.Optimizer, noisy: jax.Array, clean: jax.Array
    ) -> jax.Array:
        loss, gradients = nnx.value_and_grad(lambda m: jnp.mean((m(noisy) - clean) ** 2))(layer)
        optimizer.update(layer, gradients)
        return loss

    for _ in (progress := trange(STEPS, desc="training")):
        corners = rng.integers(np.subtract(photograph.shape[:2], PATCH), size=(4, 2))
        clean = np.stack([photograph[y : y + PATCH, x : x + PATCH] for y, x in corners])
        loss = step(layer, optimizer, clean + rng.normal(0, NOISE, clean.shape), clean)
        progress.set_postfix(psnr=f"{-10 * np.log10(float(loss)):.1f} dB", refresh=False)
    return layer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", type=Path, help="your own picture; noise is added")
    parser.add_argument("--out", type=Path, default=Path("out/demo.png"))
    options, rng = parser.parse_args(), np.random.default_rng(0)
    if options.out.suffix in (
        "",
        ".",
    ):  # Matplotlib would add it, and might thereby name the input.
        options.out = Path(f"{options.out}".rstrip(".") + ".png")
    if options.out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise SystemExit(f"{options.out} needs a suffix such as .png, .jpg, .pdf or .svg.")
    picture_files.require_writable(options.out)
    clean = data.camera()[..., None] / 255
    if options.image:
        picture_files.require_distinct(options.image, options.out)
        pages = picture_files.read(options.image)
        clean = pages[0].in_unit_range()
        if len(pages) > 1 or pages[0].pixels.shape != clean.shape:
            print("The demo takes the first page alone, as grey or RGB without alpha.")
    photograph = data.astronaut() / 255
    layer = train(
        photograph if clean.shape[-1] == 3 else color.rgb2gray(photograph)[..., None], rng
    )

    noisy = clean + rng.normal(0, NOISE, clean.shape)
    denoised = np.asarray(layer(noisy))
    before, after = psnr(noisy, clean), psnr(denoised, clean)
    print(f"learned contrast {layer.current_contrast()} and time {layer.current_time()}")
    print(f"PSNR before {before:.2f} dB, after {after:.2f} dB")

    figure, row = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
    titles = "clean", f"noisy, {before:.2f} dB", f"denoised, {after:.2f} dB"
    for axes, image, title in zip(row, (clean, noisy, denoised), titles, strict=True):
        axes.imshow(image.clip(0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=120)
    print(f"saved {options.out}")


if __name__ == "__main__":
    main()
