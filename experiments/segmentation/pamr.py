"""Pixel-adaptive mask refinement (PAMR; Araslanov and Roth 2020), a rival."""

import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def pamr(
    masks: Float[Array, "batch h w classes"],
    image: Float[Array, "batch h w 3"],
    dilations: tuple[int, ...],
    iterations: int,
    width: Array | float = 0.1,
) -> Float[Array, "batch h w classes"]:
    """Replace each pixel, `iterations` times, by a weighted mean of 8 neighbours per dilation.

    The weights are a softmax over the neighbours q of −|I(p) − I(q)| / (`width` · σ(p)), averaged
    over the colours. σ is the deviation of the colour within the 3×3 windows of all dilations.
    """
    around = jnp.stack(_neighbours(image, dilations))
    centres = jnp.broadcast_to(image, (len(dilations), *image.shape))
    deviation = jnp.concatenate([around, centres]).std(0, ddof=1)
    distance = (abs(around - image) / (1e-8 + deviation)).mean(-1, keepdims=True)
    weights = jax.nn.softmax(-distance / width, axis=0)

    def average(_: int, masks: Array) -> Array:
        return sum(w * mask for w, mask in zip(weights, _neighbours(masks, dilations), strict=True))

    return jax.lax.fori_loop(0, iterations, average, masks)


def _neighbours(x: Array, dilations: tuple[int, ...]) -> list[Array]:
    margin, (_, height, width, _) = max(dilations), x.shape
    padded = jnp.pad(x, ((0, 0), (margin, margin), (margin, margin), (0, 0)), "edge")
    steps = [step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)]
    corners = [(margin + d * dy, margin + d * dx) for d in dilations for dy, dx in steps]
    return [padded[:, y : y + height, x : x + width] for y, x in corners]
