"""Train a network to complete depth. Run the same command again to resume it."""

import argparse
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import patterns
from crops import Crops
from flax import nnx
from pool import Example, Pool
from rivals import NETWORKS
from scenes import Scene, read_folder, resized, split
from weights_file import save_weights

from fedjax.pretrained._depth.networks import Direct
from fedjax.pretrained._depth.rounds import complete

WARM_UP, WEIGHT_DECAY = 60, 0.03
RECIPE = "minutes", "learning_rate", "batch", "seed"


class State(NamedTuple):
    """What a checkpoint holds."""

    weights: Any
    moments: Any
    updates: int = 0
    seconds: float = 0.0


def optimiser() -> optax.GradientTransformation:
    """Muon for matrices and convolution kernels, and Adam for the rest, at a rate of 1."""

    def as_matrix(weights: Any) -> Any:
        inputs = tuple(range(weights.ndim - 1))
        return optax.contrib.MuonDimensionNumbers(inputs, -1) if weights.ndim > 1 else None

    muon = optax.contrib.muon(
        1.0,
        weight_decay=WEIGHT_DECAY,
        muon_weight_dimension_numbers=lambda tree: jax.tree.map(as_matrix, tree),
    )
    return optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(1.0), muon), 100)


def loss(estimate: jax.Array, batch: Example) -> jax.Array:
    """Mostly each crop's RMSE, over Delaunay's, so that the hard crops do not drown the others."""
    error = estimate - batch.truth
    rmse = jnp.sqrt(jnp.mean(error**2, (1, 2)) + 0.04**2)
    delaunay = jnp.sqrt(jnp.mean((batch.inputs.linear[:, 0] - batch.truth) ** 2, (1, 2)))
    return jnp.mean(0.8 * (rmse + 0.3 * jnp.abs(error).mean((1, 2))) / (0.05 + delaunay))


def validate(network: Direct, scenes: list[Scene], **options: int) -> str:
    """The mean RMSE at three densities, in hundredths of each scene's range."""
    rows = []
    for number, scene in enumerate(scenes):
        _, depth, guide = resized(scene, min(1, 448 / max(scene.depth.shape)))
        valid = depth > 0
        for share in 0.001, 0.01, 0.05:
            known = valid & patterns.points(depth.shape, np.random.default_rng(number), share)
            error = (complete(depth, known, guide, network=network, **options) - depth)[valid]
            rows.append(100 * np.sqrt(np.mean(error**2)) / np.ptp(depth[valid]))
    return " / ".join(f"{rmse:.3f}" for rmse in np.reshape(rows, (-1, 3)).mean(0))


def train(options: argparse.Namespace) -> None:
    training, validation = split(read_folder(options.folder))
    graph, weights = nnx.split(NETWORKS[options.network](nnx.Rngs(options.seed)))
    tx = optimiser()

    def objective(weights: Any, batch: Example) -> tuple[jax.Array, jax.Array]:
        estimate = nnx.merge(graph, weights)(batch.inputs, batch.estimate)
        return loss(estimate, batch), estimate

    def update(weights: Any, moments: Any, batch: Example, rate: float) -> Any:
        (value, estimate), gradient = jax.value_and_grad(objective, has_aux=True)(weights, batch)
        change, moments = tx.update(gradient, moments, weights)
        return jax.tree.map(lambda w, c: w + rate * c, weights, change), moments, value, estimate

    options.out.mkdir(parents=True, exist_ok=True)
    checkpoint = options.out / f"{options.network}-checkpoint.npz"
    recipe = json.dumps({name: getattr(options, name) for name in RECIPE})
    weights = nnx.to_pure_dict(weights)
    state = _restored(checkpoint, recipe, State(weights, tx.init(weights)))
    pool = Pool(Crops(training), np.random.default_rng([options.seed, state.updates]))
    step = jax.jit(update).lower(*state[:2], pool.take(options.batch), 0.0).compile()

    budget, started = 60 * options.minutes, time.process_time() - state.seconds
    while state.seconds < budget:
        losses, until = [], min(budget, state.seconds + options.save_every)
        while state.seconds < until:
            factor = min((state.updates + 1) / WARM_UP, 1, (1 - state.seconds / budget) / 0.8)
            batch = pool.take(options.batch)
            *learned, value, estimate = step(*state[:2], batch, options.learning_rate * factor)
            pool.give_back(batch, np.asarray(estimate))
            losses.append(float(value))
            state = State(*learned, state.updates + 1, time.process_time() - started)
        # The checkpoint comes last: a run that it calls finished must have left its weights.
        save_weights(nnx.merge(graph, state.weights), options.out / f"{options.network}.npz")
        _save(checkpoint, recipe, state)
        print(
            f"{state.seconds / 60:.1f} CPU minutes, {state.updates} updates, "
            f"{state.moments.total_notfinite} skipped, loss {np.nanmean(losses):.4f}",
            flush=True,
        )
    print(f"Validation: {validate(nnx.merge(graph, state.weights), validation)}")


def _save(path: Path, recipe: str, state: State) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, *jax.tree.leaves(state), recipe=recipe)
    partial.replace(path)


def _restored(path: Path, recipe: str, fresh: State) -> State:
    if not path.exists():
        return fresh
    structure = jax.tree.structure(fresh)
    with np.load(path) as file:
        if file["recipe"] != recipe:
            raise SystemExit(
                f"{path} holds a run with {file['recipe']}. "
                "Repeat those options to resume it, or choose another --out."
            )
        state = structure.unflatten([file[f"arr_{i}"] for i in range(structure.num_leaves)])
    print(f"Resuming after {state.updates} updates.")
    return state._replace(updates=int(state.updates), seconds=float(state.seconds))


def positive(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"must be positive, got {text}")
    return float(text)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="pairs of NAME-depth.png and NAME-colour.png")
    parser.add_argument("--network", choices=NETWORKS, default="diffusion")
    parser.add_argument("--out", type=Path, default=Path("out/completion"))
    parser.add_argument("--minutes", type=positive, default=40.0, help="of CPU time, in all")
    parser.add_argument("--learning-rate", type=positive, default=0.006)
    parser.add_argument("--batch", type=int, choices=range(1, 33), default=2, metavar="CROPS")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save-every", type=positive, default=120.0, metavar="SECONDS")
    train(parser.parse_args(arguments))


if __name__ == "__main__":
    main()
