"""Classify the nodes of a citation graph. Time and stopping are chosen on its validation nodes."""

import argparse
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from citations import Citations, read
from flax import nnx
from jax import Array
from networks import KINDS, Classifier

TIMES = 2.0, 4.0, 8.0
LEARNING_RATE, WEIGHT_DECAY = 0.02, 5e-4
# Every so many steps the validation nodes are scored, and the targets are renewed.
ROUND = 5
TEMPERATURE, CONSISTENCY = 0.5, 1.0


class Outcome(NamedTuple):
    """Accuracies in percent, at the round that did best on validation."""

    validation: float
    test: float


def trainer(
    data: Citations, kind: str, time: float, steps: int, consistency: float
) -> Callable[[int], Outcome]:
    """A function from a seed to the outcome of its training, which compiles once."""
    structure, _ = nnx.split(Classifier(data, kind, time, nnx.Rngs(0)))

    def matrices(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.ndim > 1, tree)

    decay = optax.add_decayed_weights(WEIGHT_DECAY, matrices)
    optimiser = optax.chain(decay, optax.adam(LEARNING_RATE))

    def cross_entropy(logits: Array, nodes: np.ndarray) -> Array:
        losses = optax.softmax_cross_entropy_with_integer_labels(logits[nodes], data.labels[nodes])
        return losses.mean()

    def loss(weights: Any, targets: Array, key: Array) -> Array:
        # Under dropout, every node should get the sharpened prediction that it gets without.
        logits = nnx.merge(structure, weights)(data, key)
        disagreement = jnp.square(jax.nn.softmax(logits) - targets).sum(-1).mean()
        return cross_entropy(logits, data.train) + consistency * disagreement

    def step(targets: Array, state: Any, key: Array) -> tuple[Any, None]:
        weights, moments = state
        updates, moments = optimiser.update(jax.grad(loss)(weights, targets, key), moments, weights)
        return (optax.apply_updates(weights, updates), moments), None

    def one_round(state: Any, keys: Array) -> tuple[Any, Array]:
        logits = nnx.merge(structure, state[0])(data)
        right = logits.argmax(-1) == data.labels
        scores = [right[data.validation].mean(), right[data.test].mean()]
        scores.append(cross_entropy(logits, data.validation))
        with_targets = functools.partial(step, jax.nn.softmax(logits / TEMPERATURE))
        return jax.lax.scan(with_targets, state, keys)[0], jnp.stack(scores)

    @jax.jit
    def history(key: Array) -> Array:
        key, dropout = jax.random.split(key)
        weights = nnx.to_pure_dict(nnx.state(Classifier(data, kind, time, nnx.Rngs(key))))
        keys = jax.random.split(dropout, (steps // ROUND + 1, ROUND))
        return jax.lax.scan(one_round, (weights, optimiser.init(weights)), keys)[1]

    @functools.cache
    def outcome(seed: int) -> Outcome:
        validation, test, losses = np.asarray(history(jax.random.key(seed))).T
        best = np.lexsort((losses, -validation))[0]
        return Outcome(100 * validation[best], 100 * test[best])

    return outcome


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="an .npz file; docs/graphs.md gives its format")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--model", choices=KINDS, default="weights")
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--consistency", type=float, default=CONSISTENCY, help="its loss's weight")
    options = parser.parse_args(arguments)
    if min(options.seeds, options.steps) < 1:
        parser.error("--seeds and --steps must be at least 1")
    data, clock = read(options.file), perf_counter()
    recipe = options.steps, options.consistency
    times = TIMES[:1] if options.model == "gcn" else TIMES
    trainers = {time: trainer(data, options.model, time, *recipe) for time in times}
    with ThreadPoolExecutor() as pool:
        trials = dict(zip(times, pool.map(lambda time: trainers[time](0), times), strict=True))
    time = max(times, key=lambda time: trials[time].validation)
    if len(times) > 1:
        print(f"the first seed's validation nodes chose the time {time:g}")
    outcomes = []
    for seed in range(options.seeds):
        outcomes.append(trainers[time](seed))
        seconds, clock = perf_counter() - clock, perf_counter()
        print(f"seed {seed}: validation {outcomes[-1].validation:.1f}, {seconds:.0f} s", flush=True)
    for name, scores in zip(Outcome._fields, np.transpose(outcomes), strict=True):
        print(f"{name} accuracy {scores.mean():.1f} ± {scores.std():.1f}")


if __name__ == "__main__":
    main()
