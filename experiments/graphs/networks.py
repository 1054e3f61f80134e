"""Two-layer classifiers of nodes, which differ in how they use the graph."""

import jax
import jax.numpy as jnp
import numpy as np
from citations import Citations
from flax import nnx
from jax import Array

import fedjax

KINDS = "weights", "times", "fixed", "gcn"
HIDDEN, DROPOUT = 32, 0.5
# Diffusion is longest for this multiple of the time at which it starts.
_HEADROOM = 1.5


class Classifier(nnx.Module):
    """A perceptron on each node's words, and then diffusion of its logits. Or a GCN."""

    def __init__(self, data: Citations, kind: str, time: float, rngs: nnx.Rngs) -> None:
        glorot = nnx.initializers.glorot_uniform()
        self.first = nnx.Linear(data.vocabulary, HIDDEN, kernel_init=glorot, rngs=rngs)
        self.second = nnx.Linear(HIDDEN, data.classes, kernel_init=glorot, rngs=rngs)
        options = {"time": time, "max_time": _HEADROOM * time, "tolerance": 1e-2}
        if kind == "fixed":
            options["frozen"] = "time"
        if kind == "weights":
            options["diffusivity"] = nnx.Sequential(
                nnx.Linear(2 * data.classes, 8, rngs=rngs),
                nnx.relu,
                nnx.Linear(8, 1, rngs=rngs),
                nnx.sigmoid,
            )
        self.diffusion = (
            None if kind == "gcn" else fedjax.nnx.GraphDiffusion(data.classes, **options)
        )

    def __call__(self, data: Citations, key: Array | None = None) -> Array:
        """The logits of all nodes. With a `key`, words, hidden units and whole nodes drop out."""
        keys = [None] * 3 if key is None else jax.random.split(key, 3)
        terms = _dropped(data.shares, keys[0])[:, None] * self.first.kernel[...][data.words]
        x = jax.ops.segment_sum(terms, data.nodes, len(data.labels), indices_are_sorted=True)
        x = _convolved(x, data.edges) if self.diffusion is None else x
        logits = self.second(_dropped(jax.nn.relu(x + self.first.bias[...][None]), keys[1]))
        if self.diffusion is None:
            return _convolved(logits, data.edges)
        logits *= _dropped(jnp.ones((len(x), 1)), keys[2])
        return self.diffusion(logits, fedjax.GraphLaplacian(data.edges, normalize="symmetric"))


def _dropped(x: Array, key: Array | None) -> Array:
    return x if key is None else x * jax.random.bernoulli(key, 1 - DROPOUT, x.shape) / (1 - DROPOUT)


def _convolved(x: Array, edges: np.ndarray) -> Array:
    """The propagation of Kipf and Welling: the adjacency with loops, normalised symmetrically."""
    degree = np.float32(1 + np.bincount(edges.ravel(), minlength=len(x)))[:, None]
    return x + fedjax.GraphLaplacian(edges)(x * degree**-0.5) * degree**-0.5
