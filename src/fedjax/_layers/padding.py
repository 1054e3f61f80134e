"""Tells a predictor which pixels are in the domain, so that padding does not change its result.

Zeros at the invalid pixels of its input are not enough. A convolution's bias and its valid
neighbours fill those pixels in, and the next convolution reads them, whereas beyond the border of
an unpadded image it reads zeros. So a predictor that has an argument `valid` is given the mask.
"""

import inspect
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from fedjax._problem.grid_problem import GridProblem


def mask_argument(
    predictor: Callable[..., object], problem: GridProblem
) -> dict[str, Bool[Array, "*batch_and_spatial 1"]]:
    """The keyword `valid` for `predictor`, if it takes one and the problem has invalid pixels.

    A pixel counts as valid if any of its features is.
    """
    if problem.grid.valid is None or not _takes_valid(predictor):
        return {}
    layout = problem.grid.layout
    valid = jnp.asarray(problem.grid.valid).any(layout.internal_channel_axis, keepdims=True)
    spatial = layout.internal_spatial
    sample = (*spatial, 1) if layout.channels_last else (1, *spatial)
    # The batch of the image that the predictor reads: all samples may share a guide and a mask.
    batch = jnp.broadcast_shapes(problem.image_layout.batch, valid.shape[: layout.batch_ndim])
    return {"valid": layout.to_user(jnp.broadcast_to(valid, (*batch, *sample)))}


def _takes_valid(predictor: Callable[..., object]) -> bool:
    """Whether it has an argument of that name, which no `functools.partial` has given a value."""
    try:
        argument = inspect.signature(predictor).parameters.get("valid")
    except (TypeError, ValueError):  # It has no signature.
        return False
    if argument is None or argument.kind is argument.POSITIONAL_ONLY:
        return False
    return argument.default is None or argument.default is argument.empty
