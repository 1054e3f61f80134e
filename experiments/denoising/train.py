"""Train a denoiser on a folder of images. Run the same command again to resume it."""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from baselines import MODELS
from denoiser_weights import grown, load_weights, save_weights
from flax import nnx
from images import NOISE, mean_psnr, patches, read_folder, split, with_noise
from tqdm import tqdm

from fedjax.pretrained._denoising.network import Denoiser

BATCH, PATCH = 4, 56
# Pixels this near a patch's edge see too little, and stay out of the loss.
RIM = 4
# The denoiser trains on noise in this range, and is told it with this relative error.
NOISES, MISJUDGED = (5 / 255, 55 / 255), 0.02


def optimiser(steps: int, rate: float) -> optax.GradientTransformation:
    """Muon for matrices and convolution kernels, and Adam for the rest."""
    warm_up = min(100, steps // 10 + 1)
    rise, fall = optax.linear_schedule(0, 1, warm_up), optax.linear_schedule(1, 0, steps - warm_up)
    schedule = optax.join_schedules([rise, fall], [warm_up])

    def as_matrix(weights: Any) -> Any:
        inputs = tuple(range(weights.ndim - 1))
        return optax.contrib.MuonDimensionNumbers(inputs, -1) if weights.ndim > 1 else None

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.contrib.muon(
            lambda step: rate * schedule(step),
            weight_decay=0.01,
            muon_weight_dimension_numbers=lambda tree: jax.tree.map(as_matrix, tree),
        ),
    )


def train(options: argparse.Namespace) -> None:
    training, validation = split(read_folder(options.folder))
    size = min(PATCH, *(min(image.shape) for image in training)) // 2 * 2
    if size <= 4 * RIM:
        raise SystemExit(f"Training images must be larger than {4 * RIM + 1} pixels each way.")
    model = MODELS[options.model](nnx.Rngs(options.seed))
    blind = isinstance(model, Denoiser)
    if options.start is not None:
        model = load_weights(model, options.start)
        model = grown(model) if blind else model
    graph, parameters = nnx.split(model)
    tx = optimiser(options.steps, options.learning_rate)

    def loss(weights: Any, noisy: jax.Array, clean: jax.Array, noise: jax.Array) -> jax.Array:
        model = nnx.merge(graph, weights)
        result = model.unpadded(noisy, noise) if blind else model(noisy)
        error = (result - clean)[:, RIM:-RIM, RIM:-RIM]
        # The logarithm makes this PSNR; the offset keeps blank patches from taking over.
        return jnp.log(jnp.mean(error**2, (1, 2, 3)) + 5e-4 * noise / NOISE).mean()

    @jax.jit
    def step(state: Any, *batch: jax.Array) -> Any:
        weights, moments = state
        updates, moments = tx.update(jax.grad(loss)(weights, *batch), moments, weights)
        return optax.apply_updates(weights, updates), moments

    def batch(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        clean = patches(training, BATCH, size, rng)
        noise = rng.uniform(*NOISES, BATCH) if blind else np.full(BATCH, NOISE)
        noisy = with_noise(clean, noise[:, None, None, None], rng)
        return noisy, clean, np.float32(noise * rng.normal(1, MISJUDGED * blind, BATCH))

    def validate(weights: Any) -> float:
        return mean_psnr(lambda x: apply(weights, x), validation, NOISE)

    apply = jax.jit(lambda weights, x: nnx.merge(graph, weights)(x))
    weights = nnx.to_pure_dict(parameters)
    state, done, seconds = (weights, tx.init(weights)), 0, 0.0
    with _checkpoints(options) as manager:
        if (latest := manager.latest_step()) is not None:
            like = ocp.args.StandardRestore({"state": jax.tree.leaves(state), "seconds": seconds})
            saved = manager.restore(latest, args=like)
            state = jax.tree.unflatten(jax.tree.structure(state), saved["state"])
            done, seconds = latest, float(saved["seconds"])
        started = time.process_time() - seconds
        progress = tqdm(
            range(done, options.steps), initial=done, total=options.steps, mininterval=1
        )
        for number in progress:
            # Each batch has its own seed, so a resumed run sees what an unbroken one would.
            rng = np.random.default_rng([options.seed, number])
            state = jax.block_until_ready(step(state, *batch(rng)))
            if (number + 1) % options.save_every == 0 or number + 1 == options.steps:
                seconds = time.process_time() - started
                saved = {"state": jax.tree.leaves(state), "seconds": seconds}
                manager.save(number + 1, args=ocp.args.StandardSave(saved))
                progress.set_postfix(validation=f"{validate(state[0]):.3f} dB")
    path = options.out / f"{options.model}.npz"
    save_weights(nnx.merge(graph, state[0]), path)
    print(f"{path}: {validate(state[0]):.3f} dB on validation, {seconds / 60:.1f} CPU minutes")


def _checkpoints(options: argparse.Namespace) -> ocp.CheckpointManager:
    folder = options.out.resolve() / f"{options.model}-checkpoints"
    recipe = {name: getattr(options, name) for name in ("steps", "seed", "learning_rate")}
    record = folder / "recipe.json"
    if record.exists() and json.loads(record.read_text()) != recipe:
        raise SystemExit(
            f"{folder} holds a run with {record.read_text()}. "
            "Repeat those options to resume it, or choose another --out."
        )
    folder.mkdir(parents=True, exist_ok=True)
    record.write_text(json.dumps(recipe))
    keep = ocp.CheckpointManagerOptions(max_to_keep=2, cleanup_tmp_directories=True)
    return ocp.CheckpointManager(folder, options=keep)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean images; every twentieth validates")
    parser.add_argument("--model", choices=MODELS, default="diffusion")
    parser.add_argument("--out", type=Path, default=Path("out/denoising"))
    parser.add_argument("--start", type=Path, metavar="WEIGHTS", help="a file to train on from")
    parser.add_argument("--steps", type=positive, default=20_000)
    parser.add_argument("--learning-rate", type=float, default=0.005)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save-every", type=positive, default=2_000, metavar="STEPS")
    train(parser.parse_args(arguments))


if __name__ == "__main__":
    main()
