"""Between the three grids: the backbone's patches, the refiners' cells, and the pixels."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt8


def enlarged(x: Float[ArrayLike, "r c k"], shape: tuple[int, ...]) -> Float[Array, "h w k"]:
    """Bilinear, like `jax.image.resize`, but with two terms a value in place of a dense matrix."""
    x = jnp.asarray(x)
    for axis in (1, 0):
        old, new = x.shape[axis], shape[axis]
        position = ((np.arange(new) + 0.5) * old / new - 0.5).clip(0, old - 1)
        below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
        share = np.float32(position - below).reshape(-1, *[1] * (2 - axis))
        x = (1 - share) * x.take(below, axis, mode="clip") + share * x.take(
            above, axis, mode="clip"
        )
    return jnp.asarray(x)


def on_cells(
    logits: Float[ArrayLike, "rows columns k"], image: UInt8[ArrayLike, "height width 3"]
) -> tuple[Float[Array, "h w k"], Float[Array, "h w 3"]]:
    """The logits, and the image in [0, 1], on cells of 2×2 pixels."""
    image = jnp.asarray(image) / 255
    image = jnp.pad(image, ((0, len(image) % 2), (0, image.shape[1] % 2), (0, 0)), "edge")
    image = (image[::2, ::2] + image[::2, 1::2] + image[1::2, ::2] + image[1::2, 1::2]) / 4
    return enlarged(logits, image.shape), image


def on_pixels(x: Float[ArrayLike, "h w k"], shape: tuple[int, ...]) -> Float[Array, "y x k"]:
    """From the cells back to the pixels of an image of `shape`."""
    rows, columns, _ = jnp.shape(x)
    return enlarged(x, (2 * rows, 2 * columns))[: shape[0], : shape[1]]
