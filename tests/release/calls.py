"""Calls that cover the released interface. Running this file records what they return.

`results.npz` was recorded from commit deb9a33, and must never be rewritten.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from scipy import sparse

import fedjax


def random(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).uniform(0.05, 0.95, shape).astype(np.float32)


U, RGB, VOLUME, BATCH = random(33, 36), random(33, 36, 3), random(10, 11, 12), random(2, 33, 36, 2)
G, MASK = random(33, 36, seed=1), random(33, 36, seed=2) > 0.2
CHAIN = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(33, 33))
# The release had only this stencil, which erased lines between the axes.
COMPACT = {"stencil": "compact"} if hasattr(fedjax.Tensor, "stencil") else {}
EDGES = np.array([(i, j) for i in range(33) for j in (i + 1, 2 * i + 3) if j < 33])


def gradient(function, *arguments):
    def loss(*arguments):
        return jnp.sum(function(*arguments) ** 3)

    return jax.jit(jax.grad(loss, range(len(arguments))))(*arguments)


def with_parameters(layer):
    """The layer with parameters that do not depend on JAX's random numbers."""
    state = nnx.state(layer)
    nnx.update(layer, jax.tree.map(lambda leaf: jnp.asarray(random(*leaf.shape) - 0.6), state))
    return layer


def predicted(output):
    predictor = fedjax.nnx.ConvPredictor(2, output=output, hidden=4, depth=1, rngs=nnx.Rngs(0))
    layer = fedjax.nnx.Diffusion(2, diffusivity=predictor, cycles=2, rngs=nnx.Rngs(0))
    return with_parameters(layer)(BATCH)


def layer_gradient():
    graph, state = nnx.split(fedjax.nnx.Diffusion(2, rngs=nnx.Rngs(0)))
    return gradient(lambda state, x: nnx.merge(graph, state)(x), state, BATCH)


def linen_layer():
    layer = fedjax.linen.Diffusion(time=[1, 3], frozen="time", method="fsi", spacing=(1, 2))
    variables = layer.init(jax.random.key(0), BATCH)
    return variables, layer.apply(variables, BATCH, valid=MASK, fidelity=0.3)


def filter_layers():
    ours = with_parameters(fedjax.nnx.FilterDiffusion(2, kernel_size=3, rngs=nnx.Rngs(0)))
    linen = fedjax.linen.FilterDiffusion(filters=5, boundary="periodic")
    variables = linen.init(jax.random.key(0), BATCH)
    return ours(BATCH), ours.responses(BATCH[0]), ours.current_time(), linen.apply(variables, BATCH)


CALLS = {
    "schedules": lambda: (
        fedjax.step_sizes(9, tau_max=0.25),
        fedjax.step_sizes(4, kernel="max_variance", order="ascending"),
        fedjax.cycle_time(7, kernel="binomial"),
        fedjax.cycle_length(40, cycles=3, tau_max=0.25),
    ),
    "linear": lambda: fedjax.diffuse(U, 6),
    "sigma, integers": lambda: fedjax.diffuse(np.uint8(U * 9), sigma=1.5, spacing=(1, 0.5)),
    "kernels": lambda: [fedjax.diffuse(U, 3, kernel=k) for k in ("binomial", "max_variance")],
    "array, periodic": lambda: fedjax.diffuse(
        U, 9, diffusivity=2 * G, max_diffusivity=2, boundary="periodic", cycles=2
    ),
    "function": lambda: fedjax.diffuse(U, 4, diffusivity=lambda u: u * u),
    "Perona-Malik, colour": lambda: fedjax.diffuse(
        RGB, [2, 4, 6], diffusivity=fedjax.PeronaMalik(0.1, presmooth=1), channel_axis=-1
    ),
    "Perona-Malik, FSI": lambda: fedjax.diffuse(
        U, 8, diffusivity=fedjax.PeronaMalik(0.3, gradient="directional"), method="fsi"
    ),
    "Perona-Malik, volume": lambda: fedjax.diffuse(
        VOLUME, 3, diffusivity=fedjax.PeronaMalik(0.2, function="weickert"), spacing=(2, 1, 1)
    ),
    "masks and terms": lambda: fedjax.diffuse(
        U, 5, valid=MASK, fixed=G > 0.9, source=0.01, fidelity=G, target=1 - U
    ),
    "guide": lambda: fedjax.diffuse(U, 5, diffusivity=fedjax.PeronaMalik(0.3), guide=RGB),
    "edge-enhancing": lambda: fedjax.diffuse(U, 4, diffusivity=fedjax.EdgeEnhancing(0.05)),
    "coherence-enhancing": lambda: fedjax.diffuse(
        U, 4, diffusivity=fedjax.CoherenceEnhancing(0.02, integration=2, **COMPACT), cycles=2
    ),
    "tensor": lambda: fedjax.diffuse(U, 4, diffusivity=fedjax.Tensor([[0.6, 0.3], [0.3, 0.2]])),
    "link weights": lambda: fedjax.diffuse(U, 4, diffusivity=fedjax.LinkWeights(random(33, 36, 4))),
    "scale space": lambda: fedjax.scale_space(
        U, [0, 0.5, 2, 7], diffusivity=fedjax.PeronaMalik(0.3), cycles=2, fidelity=0.1
    ),
    "contrast": lambda: fedjax.estimate_contrast(RGB, percentile=60, channel_axis=-1),
    "inpaint": lambda: fedjax.inpaint(U, G > 0.7, diffusivity=G, full_output=True)[::2],
    "fast Jacobi": lambda: fedjax.fast_jacobi(np.eye(33) - CHAIN, U[:, :2]),
    "matrices": lambda: [fedjax.evolve(a, U[:, :2], [1, 5]) for a in (CHAIN, CHAIN.toarray())],
    "graph": lambda: fedjax.evolve(fedjax.GraphLaplacian(EDGES, random(len(EDGES))), U, 2),
    "nonlinear operator": lambda: fedjax.evolve(
        fedjax.Nonlinear(lambda u: lambda v: -u * v), U[0], 2, tau_max=1, method="fsi"
    ),
    "gradient of a cycle": lambda: gradient(
        lambda u, g, t: fedjax.diffuse(u, t, diffusivity=g, max_time=20, cycles=1), U, G, 15.0
    ),
    "gradient of the layer": layer_gradient,
    "predictors": lambda: [predicted(output) for output in ("scalar", "links", "tensor")],
    "Linen layer": linen_layer,
    "filter layers": filter_layers,
}


def results(name, calls=CALLS):
    """Up to about 400 evenly spread values from each array that a call returns."""
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(calls[name]())]
    return {f"{name} {i}": leaf[:: len(leaf) // 400 | 1] for i, leaf in enumerate(leaves)}


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], **{k: v for name in CALLS for k, v in results(name).items()})
