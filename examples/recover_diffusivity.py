"""Recover an unknown diffusivity map from images seen before and after diffusion."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fedjax

y, x = np.mgrid[-1:1:32j, -1:1:32j]
truth = 0.8 - 0.6 * np.exp(-6 * (x**2 + y**2))
before = np.random.default_rng(0).normal(size=(8, 32, 32))


def observe(diffusivity: jax.Array) -> jax.Array:
    return fedjax.diffuse(before, 2.0, diffusivity=diffusivity, channel_axis=0)


after, optimizer = observe(truth), optax.adam(0.1)


@jax.jit
def step(logits: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    # The sigmoid keeps the diffusivity within its bound of 1.
    gradient = jax.grad(lambda z: jnp.sum((observe(jax.nn.sigmoid(z)) - after) ** 2))(logits)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(logits, updates), state


logits = jnp.zeros(truth.shape)
state = optimizer.init(logits)
for _ in range(200):
    logits, state = step(logits, state)

error = np.sqrt(np.mean((jax.nn.sigmoid(logits) - truth) ** 2))
print(f"RMS error of the recovered map: {error:.4f}")
