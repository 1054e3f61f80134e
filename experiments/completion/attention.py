"""Weighted means of the samples near each pixel. Unlike diffusion, they can jump an occluder."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from inputs import BLOCK, Inputs
from jaxtyping import Array, Float

Plane = Float[Array, "batch height width"]
# A value for each pixel and each of its neighbouring samples.
Pairs = Float[Array, "neighbours batch pixels_in_block blocks"]


class Neighbourhood:
    """Compares each pixel with the samples that `Inputs.neighbours` lists for its block."""

    def __init__(self, inputs: Inputs) -> None:
        self.shape, self.indices = inputs.distance.shape, inputs.neighbours
        self.depth = self.at_samples(inputs.nearest[:, 0])
        position = jnp.indices(self.shape, jnp.float32)[1:]
        # Both gaps are logarithmic, so a factor on either is the power of a weight.
        self.space_gap = jnp.log(1 + self.squared_gap(position)) / 2
        self.colour_gap = jnp.log(1 + 1000 * self.squared_gap(inputs.guide.swapaxes(0, 1))) / 2

    def at_pixels(self, plane: Plane) -> Pairs:
        batch, height, width = self.shape
        blocks = plane.reshape(batch, height // BLOCK, BLOCK, width // BLOCK, BLOCK)
        return blocks.transpose(0, 2, 4, 1, 3).reshape(1, batch, BLOCK**2, -1)

    def at_samples(self, plane: Plane) -> Pairs:
        values = jax.vmap(lambda image, indices: image.ravel()[indices])(plane, self.indices)
        return values.swapaxes(0, 1)[:, :, None]

    def squared_gap(self, planes: Sequence[Plane] | Array) -> Pairs:
        return sum(jnp.square(self.at_pixels(p) - self.at_samples(p)) for p in planes)

    def means(self, logits: Pairs, *values: Pairs) -> list[Plane]:
        """The mean of each of `values` over a pixel's samples, weighted by a softmax."""
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits).max(0, keepdims=True))
        total = weights.sum(0)
        return [self._plane((weights * value).sum(0) / total) for value in values]

    def _plane(self, blocks: Array) -> Plane:
        batch, height, width = self.shape
        blocks = blocks.reshape(batch, BLOCK, BLOCK, height // BLOCK, width // BLOCK)
        return blocks.transpose(0, 3, 1, 4, 2).reshape(self.shape)
