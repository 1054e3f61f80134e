"""The linear classifier that turns the backbone's features into coarse logits."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from camvid import CLASSES
from flax import nnx
from jaxtyping import Array, Float, UInt8
from overlap import class_shares


def new_probe(features: int) -> nnx.Linear:
    return nnx.Linear(features, CLASSES, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))


def fit_probe(
    features: Float[np.ndarray, "frames rows columns d"],
    labels: UInt8[np.ndarray, "frames height width"],
    updates: int,
    decay: float = 1e-3,
) -> nnx.Linear:
    """Logistic regression on each class's share of each patch, with a penalty of `decay` · |W|²."""
    shares_of = jax.jit(class_shares, static_argnums=1)
    shares = np.stack([shares_of(frame, features.shape[1:3]) for frame in labels])
    x, y = features.reshape(-1, features.shape[-1]), shares.reshape(-1, CLASSES)
    probe = new_probe(x.shape[-1])
    schedule = optax.cosine_decay_schedule(0.005, updates)
    optimizer = nnx.Optimizer(probe, optax.adam(schedule), wrt=nnx.Param)

    @nnx.jit
    def update(probe: nnx.Linear, optimizer: nnx.Optimizer, x: Array, y: Array) -> None:
        def loss(probe: nnx.Linear) -> Array:
            penalty = decay * jnp.sum(probe.kernel[...] ** 2)
            return optax.softmax_cross_entropy(probe(x), y).mean() + penalty

        optimizer.update(probe, nnx.grad(loss)(probe))

    for batch in np.random.default_rng(0).integers(len(x), size=(updates, 2048)):
        update(probe, optimizer, x[batch], y[batch])
    return probe
