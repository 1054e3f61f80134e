"""What every model of the diffusivity provides."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._base import checks, guards
from fedjax._base.operator import Operator
from fedjax._space.grid import Grid


class Model:
    """Builds the operator A from an image. Subclasses are pytrees.

    `limit` is the user's `max_diffusivity`.
    """

    @property
    def reads_image(self) -> bool:
        """Whether A depends on the image, and so must be rebuilt as that changes."""
        return True

    def prepared(self, grid: Grid, limit: float, u: Any, seen: Any) -> "Model":
        """Check what is concrete, and trace any function of the user's, before compiling.

        `u` and `seen`, the image that the model will read, are in the user's axis order.
        """
        return self

    def radius(self, grid: Grid, limit: float) -> float:
        """A bound on ρ(A) for every image. It may depend on shapes, but not on values."""
        return grid.radius()

    def operator(self, image: Array, grid: Grid, limit: float) -> Operator:
        """A for `image`, which is zero at invalid pixels."""
        raise NotImplementedError

    def fused(self, grid: Grid, limit: float, dtype: Any) -> Operator | None:
        """The nonlinear map u -> A(u) u, where it has a faster form than building A."""
        return None


def checked_contrast(contrast: Any) -> Any:
    """`contrast` as an array, refused unless it is one positive number or one per channel."""
    array = checks.float_array("contrast", contrast)
    if array.ndim > 1:
        raise ValueError(
            f"contrast has shape {array.shape}. Pass a number, or one for each channel; "
            "batch with jax.vmap."
        )
    checks.require_range("contrast", array, positive=True)
    return contrast if isinstance(contrast, float) else array


def checked_width(name: str, width: Any) -> Any:
    """A smoothing width: static if it is a number, and a leaf if it is a JAX array."""
    if not hasattr(width, "aval") and not checks.is_traced(width):
        return checks.number(name, width)
    if np.ndim(width):
        raise ValueError(f"{name} must be a single number, got shape {np.shape(width)}.")
    checks.require_range(name, width)
    return width


def inverse_contrast(contrast: Any, grid: Grid, dtype: Any) -> Array:
    """1/λ, shaped to broadcast against the state."""
    contrast = jnp.asarray(contrast, dtype)
    checks.require_per_channel("contrast", contrast, grid.layout.channels)
    ok = checks.in_range(contrast, positive=True)
    contrast = guards.guard(contrast, ok, "contrast must be finite and positive.")
    return grid.layout.per_channel(1 / contrast)


def over_contrast(products: Any, image: Array, contrast: Any, grid: Grid, coupled: bool) -> Any:
    """`products(scale)`, each quadratic in scale = 1/λ, summed over channels that share a model.

    A guide with other channels than the state always has them summed.
    """
    scale = inverse_contrast(contrast, grid, image.dtype)

    def summed(terms: list[Array]) -> list[Array]:
        return [grid.channel_sum(term) for term in terms]

    if image.shape[grid.channel_axis] == grid.layout.channels:
        return summed(products(scale)) if coupled else products(scale)
    largest = scale.max()
    return [term * (scale / largest) ** 2 for term in summed(products(largest))]
