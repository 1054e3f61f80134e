"""One training recipe for all refiners: Adam on a weighted cross-entropy, over random crops."""

from typing import NamedTuple

import jax
import numpy as np
import optax
from camvid import Frames
from flax import nnx
from jaxtyping import Array, Float, PyTree
from overlap import class_shares
from resampling import on_cells

CROP, BATCH = 48, 8  # The side of a crop is counted in cells.
# Mean IoU counts all classes alike, so a class is weighted by its frequency to this power.
CLASS_WEIGHT_POWER = -0.15
NETWORK_RATE = 0.005
OTHER_RATE = 0.05  # For times, contrasts and calibrations, which are few and must move far.


class Examples(NamedTuple):
    """Whole frames or crops, on the refiners' cells."""

    logits: Float[np.ndarray, "n h w classes"]
    images: Float[np.ndarray, "n h w 3"]
    shares: Float[np.ndarray, "n h w classes"]


def examples_of(logits: Float[np.ndarray, "frames rows columns k"], frames: Frames) -> Examples:
    @jax.jit
    def one(logits: Array, image: Array, labels: Array) -> tuple[Array, ...]:
        logits, image = on_cells(logits, image)
        return logits, image, class_shares(labels, image.shape[:2])

    return Examples(*map(np.stack, zip(*map(one, logits, *frames), strict=True)))


def fit(refiner: nnx.Module, examples: Examples, updates: int, seed: int) -> None:
    """Train `refiner` in place. `seed` draws the crops."""
    frequency = np.maximum(examples.shares.sum((1, 2)).sum(0) / examples.shares[..., 0].size, 1e-4)
    weights = frequency**CLASS_WEIGHT_POWER
    weights /= weights @ frequency
    graph, parameters = nnx.split(refiner)
    optimizer = _optimizer(updates)

    @jax.jit
    def update(parameters: PyTree, state: PyTree, crops: Examples) -> tuple[PyTree, PyTree]:
        def loss(parameters: PyTree) -> Array:
            logits = nnx.merge(graph, parameters)(crops.logits, crops.images)
            return optax.softmax_cross_entropy(logits, weights * crops.shares).mean()

        steps, state = optimizer.update(jax.grad(loss)(parameters), state)
        return optax.apply_updates(parameters, steps), state

    state, rng = optimizer.init(parameters), np.random.default_rng(seed)
    for _ in range(updates):
        parameters, state = update(parameters, state, _crops(examples, rng))
    nnx.update(refiner, jax.block_until_ready(parameters))


def _optimizer(updates: int) -> optax.GradientTransformation:
    def adam(rate: float) -> optax.GradientTransformation:
        schedule = optax.warmup_cosine_decay_schedule(0, rate, updates // 20, updates)
        return optax.adam(schedule, b2=0.99)

    def in_network(parameters: PyTree) -> PyTree:
        return jax.tree.map_with_path(lambda path, _: path[0].key == "network", parameters)

    both = optax.partition({True: adam(NETWORK_RATE), False: adam(OTHER_RATE)}, in_network)
    return optax.chain(optax.clip_by_global_norm(1.0), both)


def _crops(examples: Examples, rng: np.random.Generator) -> Examples:
    """Half of them are mirrored. Those that stick out are pushed back in, to cover the borders."""
    count, *shape, _ = examples.images.shape
    side, windows = min(CROP, *shape), []
    for _ in range(BATCH):
        room = np.subtract(shape, side)
        y, x = rng.integers(-side // 4, room + side // 4, endpoint=True).clip(0, room)
        columns = np.arange(x, x + side)[:: rng.choice([-1, 1])]
        windows.append((rng.integers(count), slice(y, y + side), columns))
    return Examples(*(np.stack([a[i][ys, xs] for i, ys, xs in windows]) for a in examples))
