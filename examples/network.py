"""A diffusion layer inside a network, which learns to segment noisy blobs."""

import jax
import numpy as np
import optax
from flax import nnx

import fedjax

rngs, rng = nnx.Rngs(0), np.random.default_rng(0)
blobs = fedjax.diffuse(rng.normal(size=(16, 32, 32)), sigma=4, channel_axis=0)
labels = np.asarray(blobs)[..., None] > 0
images = labels + rng.normal(0, 1, labels.shape)

# The linear layers see one pixel each: all the context comes from the diffusion.
model = nnx.Sequential(
    nnx.Linear(1, 4, rngs=rngs),
    nnx.tanh,
    fedjax.nnx.Diffusion(4, cycles=2),
    nnx.Linear(4, 1, rngs=rngs),
)
optimizer = nnx.Optimizer(model, optax.adam(0.1), wrt=nnx.Param)


@nnx.jit
def step(model: nnx.Module, optimizer: nnx.Optimizer) -> None:
    def loss(model: nnx.Module) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(model(images[:12]), labels[:12]).mean()

    optimizer.update(model, nnx.grad(loss)(model))


for _ in range(60):
    step(model, optimizer)

accuracy = np.mean((np.asarray(model(images[12:])) > 0) == labels[12:])
print(
    f"accuracy on new images: {accuracy:.0%}; thresholding: {np.mean((images > 0.5) == labels):.0%}"
)
