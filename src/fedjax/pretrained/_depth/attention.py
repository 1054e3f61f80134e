"""Weighted means of the samples near each pixel. Unlike diffusion, they can jump an occluder."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fedjax.pretrained._depth.inputs import BLOCK, Inputs

Plane = Float[Array, "batch height width"]
# A value for each pixel and each of its neighbouring samples.
Pairs = Float[Array, "neighbours batch pixels_in_block blocks"]


class Neighbourhood:
    """Compares each pixel with the samples that `Inputs.neighbours` lists for its block.

    The samples of a tile may lie outside it. Its caller then looks them up in the whole scene, and
    passes `samples`: their depth, row, column, red, green and blue, each shaped like `at_samples`.
    """

    def __init__(self, inputs: Inputs, samples: Sequence[Pairs] | None = None) -> None:
        self.shape, self.indices = inputs.distance.shape, inputs.neighbours
        rows, columns = jnp.indices(self.shape, jnp.float32)[1:]
        colours = list(inputs.guide.swapaxes(0, 1))
        if samples is None:
            samples = [self.at_samples(p) for p in (inputs.nearest[:, 0], rows, columns, *colours)]
        self.depth, row, column, *colour = samples
        self.down, self.across = row - self.at_pixels(rows), column - self.at_pixels(columns)
        # Both gaps are logarithmic, so a factor on either is the power of a weight.
        self.space_gap = jnp.log(1 + self.down**2 + self.across**2) / 2
        self.colour_gap = jnp.log(1 + 1000 * self.squared_gap(colours, colour)) / 2

    def at_pixels(self, plane: Plane) -> Pairs:
        batch, height, width = self.shape
        blocks = plane.reshape(batch, height // BLOCK, BLOCK, width // BLOCK, BLOCK)
        return blocks.transpose(0, 2, 4, 1, 3).reshape(1, batch, BLOCK**2, -1)

    def at_samples(self, plane: Plane) -> Pairs:
        values = jax.vmap(lambda image, indices: image.ravel()[indices])(plane, self.indices)
        return values.swapaxes(0, 1)[:, :, None]

    def squared_gap(self, planes: Sequence[Plane], samples: Sequence[Pairs] | None = None) -> Pairs:
        """The squared distance between each pixel's values in `planes` and those of its samples."""
        samples = [self.at_samples(plane) for plane in planes] if samples is None else samples
        pairs = zip(planes, samples, strict=True)
        return jnp.asarray(sum(jnp.square(self.at_pixels(p) - values) for p, values in pairs))

    def means(self, logits: Pairs, *values: Pairs) -> list[Plane]:
        """The mean of each of `values` over a pixel's samples, weighted by a softmax."""
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits).max(0, keepdims=True))
        total = weights.sum(0)
        return [self._plane((weights * value).sum(0) / total) for value in values]

    def regression(self, logits: Pairs, values: Pairs, damping: Plane) -> tuple[Plane, Plane]:
        """The weighted mean of `values`, and what a sloping plane through them adds at the pixel.

        The samples v lie at offsets p from the pixel. Ridge regression gives their slope,

            s = (cov(p, p) + ridge · I)⁻¹ cov(p, v),   with ridge = damping · (1 + tr cov(p, p)),

        and the plane's value at the pixel, p = 0, is mean(v) − s · mean(p). So a floor or a wall
        continues beyond its last sample, where a mean alone would level off.
        """
        y, x, v = self.down, self.across, values
        y, x, v, yy, xx, xy, yv, xv = self.means(logits, y, x, v, y * y, x * x, x * y, y * v, x * v)
        yy, xx, xy, yv, xv = yy - y * y, xx - x * x, xy - x * y, yv - y * v, xv - x * v
        # The last term exceeds the rounding of the differences above, so the matrix is definite.
        ridge = damping * (1 + yy + xx) + 1e-5 * (y * y + x * x)
        yy, xx = yy + ridge, xx + ridge
        return v, -((xx * yv - xy * xv) * y + (yy * xv - xy * yv) * x) / (yy * xx - xy * xy)

    def _plane(self, blocks: Array) -> Plane:
        batch, height, width = self.shape
        blocks = blocks.reshape(batch, BLOCK, BLOCK, height // BLOCK, width // BLOCK)
        return blocks.transpose(0, 3, 1, 4, 2).reshape(self.shape)
