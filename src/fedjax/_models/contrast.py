"""Squared slopes of an image in units of the contrast λ, such as r = |∇u|² / λ².

The models that look for edges all start from such terms. This module deals with the channels for
them: each may have its own λ, they may share one diffusivity, and a guide may have other channels
than the state.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._equation import guards
from fedjax._space.grid import Grid

# `terms(grid, image, scale)` gives products of two slopes of `image`, each slope times `scale`.
# It may be called for one channel at a time, so it must use the grid that it is given.
QuadraticTerms: TypeAlias = Callable[[Grid, Array, Array], list[Array]]

_NAME_CHANNELS = "In a function, name the channels with channel_axis."


def terms_over_contrast(
    terms: QuadraticTerms, image: Array, contrast: ArrayLike, grid: Grid, *, coupled: bool
) -> list[Array]:
    """`terms(grid, image, 1/λ)`, as packed arrays that broadcast against the state.

    Args:
        image: As for `GridModel.evaluate`.
        contrast: λ: one number, or one for each channel of the state.
        coupled: Whether to sum each term over the channels. If the image is a guide with another
            number of channels than the state, they cannot be paired, and are always summed.
    """
    scale = _inverse_contrast(contrast, grid, image.dtype)
    image_grid = grid.for_channels_of(image)
    # A slope reads several neighbours, and XLA would compute the image anew for each.
    image = grid.materialize(image)

    if image.shape[grid.channel_axis] == grid.layout.channels:
        scale = grid.packing.backend.broadcast(scale, image)
        if coupled:
            return image_grid.sum_over_channels(terms, image, scale)
        return terms(image_grid, image, scale)

    # `scale` has the state's channels, so it can only be applied after the sum over the guide's.
    # The terms are quadratic in it: terms(scale) = terms(largest) · (scale / largest)².
    largest = scale.max(keepdims=True)
    sums = image_grid.sum_over_channels(terms, image, largest)
    return [term * (scale / largest) ** 2 for term in sums]


def _inverse_contrast(contrast: ArrayLike, grid: Grid, dtype: np.dtype) -> Array:
    """1/λ, packed to broadcast against the state. It is NaN if a traced λ is not positive."""
    values = jnp.asarray(contrast, dtype)
    checks.require_per_channel("contrast", values, grid.layout.channels, _NAME_CHANNELS)
    ok = checks.in_range(values, positive=True)
    values = guards.guard(values, ok, "contrast must be finite and positive.")
    return grid.packing.pack(grid.layout.per_channel(1 / values))
