"""Two laws for u' = delay(t) · ((D(u) u_x)_x + G(u) u), in mm, days and cells/mm²."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

CAPACITY = 1700.0
MAX_DIFFUSIVITY = 0.096  # The bound on Fisher's D in the published fits.
MAX_GROWTH = 4.0
WIDTH = 8


class Fisher(nnx.Module):
    """A constant diffusivity and logistic growth, with no delay."""

    def __init__(self) -> None:
        self.logit = nnx.Param(jnp.float32(-1))
        self.rate = nnx.Param(jnp.float32(1))

    def diffusivity(self, u: Array) -> Array:
        return jnp.full_like(u, MAX_DIFFUSIVITY * jax.nn.sigmoid(self.logit[...]))

    def growth(self, u: Array) -> Array:
        return self.rate[...] * (1 - u / CAPACITY)

    def delay(self, t: Array) -> Array:
        return jnp.ones_like(t)


class Curve(nnx.Module):
    """A function of one number in about [0, 1], with one hidden layer. It starts as a constant."""

    def __init__(self, start: float, rngs: nnx.Rngs) -> None:
        self.slopes = nnx.Param(3 + 0.5 * rngs.normal((WIDTH, 1)))
        self.centres = nnx.Param(jnp.linspace(0, 1, WIDTH)[:, None])
        self.heights = nnx.Param(jnp.zeros(WIDTH))
        self.offset = nnx.Param(jnp.float32(start))

    def __call__(self, x: Array) -> Array:
        hidden = jnp.tanh(self.slopes[...] * (x.reshape(1, -1) - self.centres[...]))
        return self.offset[...] + (self.heights[...] @ hidden).reshape(x.shape)


class Networks(nnx.Module):
    """A network for each function. Each is bounded, so any weights give a solvable equation."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.spread, self.grow, self.wake = Curve(-1, rngs), Curve(0.2, rngs), Curve(0, rngs)

    def diffusivity(self, u: Array) -> Array:
        return MAX_DIFFUSIVITY * jax.nn.sigmoid(self.spread(u / CAPACITY))

    def growth(self, u: Array) -> Array:
        return MAX_GROWTH * jnp.tanh(self.grow(u / CAPACITY) / MAX_GROWTH)

    def delay(self, t: Array) -> Array:
        return jax.nn.sigmoid(self.wake(t / 2))


Law = Fisher | Networks
