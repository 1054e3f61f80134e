"""Recover the edge function g(r) from images seen before and after diffusion."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from skimage import data

import fedjax

STEPS = 400


def layer_with(function: str | nnx.Module) -> fedjax.nnx.Diffusion:
    model = fedjax.PeronaMalik(0.05, function=function)
    return fedjax.nnx.Diffusion(1, diffusivity=model, time=1, cycles=2, frozen=("contrast", "time"))


before = data.camera()[80:208:2, 160:288:2, None] / 255
before += np.random.default_rng(0).normal(0, 0.07, before.shape)
after = layer_with("weickert")(before)

layer = layer_with(fedjax.nnx.Conductance())
optimizer = nnx.Optimizer(
    layer, optax.adam(optax.linear_schedule(0.3, 0, STEPS), b2=0.9), wrt=nnx.Param
)


@nnx.jit
def step(layer: nnx.Module, optimizer: nnx.Optimizer) -> None:
    def loss(layer: nnx.Module) -> jax.Array:
        return optax.l2_loss(layer(before), after).sum()

    optimizer.update(layer, nnx.grad(loss)(layer))


for _ in range(STEPS):
    step(layer, optimizer)

r = np.linspace(0.01, 6, 300)
truth, learned = 1 - np.exp(-3.31488 / r**4), layer.function(r)
error = np.abs(learned - truth).max()
print(f"largest error of the learned function: {error:.3f}")

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(r, 1 / (1 + r), ":", color="gray", label="at the start")
axes.plot(r, truth, linewidth=5, alpha=0.4, label="weickert")
axes.plot(r, learned, color="black", label="learned")
axes.set(xlabel="r = (gradient / contrast)²", ylabel="g")
axes.legend(frameon=False)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/conductance.png", dpi=100)
