"""What the core asks of every model of the diffusivity."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.types import Function, Numbers
from fedjax._equation import guards
from fedjax._equation.operator import Operator
from fedjax._models.internal_fields import InternalField
from fedjax._space.grid import Grid

_NAME_CHANNELS = "In a function, name the channels with channel_axis."


class GridModel:
    """Builds the operator A from an image. Subclasses are pytrees.

    `limit` is the user's `max_diffusivity`.
    """

    @property
    def reads_image(self) -> bool:
        """Whether A depends on the image, and so must be rebuilt as that changes."""
        return True

    @property
    def reach(self) -> int | None:
        """The most pixels that a link spans along an axis. None if A is no stencil."""
        return 1

    def prepared(self, grid: Grid, limit: float, u: Numbers, seen: Numbers) -> "GridModel":
        """Check what is concrete, and trace any function of the user's, before compiling.

        `u` and `seen` are the types of the state and of the image that the model will read, in
        the user's axis order. The result holds its arrays in the inner order.
        """
        return self

    def radius(self, grid: Grid, limit: float) -> float:
        """A bound on ρ(A) for every image. It may depend on shapes, but not on values."""
        return grid.radius()

    def operator(self, image: Array, grid: Grid, limit: float) -> Operator:
        """A for `image`, which is zero at invalid pixels."""
        return self.evaluate(image, grid, limit).operator(grid)

    def evaluate(self, image: Array, grid: Grid, limit: float) -> InternalField:
        """The diffusivity for `image`."""
        raise NotImplementedError


Model = GridModel  # Models of users that override `operator` import it by this name.


def checked_contrast(contrast: Numbers) -> Numbers:
    """`contrast` as an array, refused unless it is one positive number or one per channel."""
    array = checks.float_array("contrast", contrast)
    if array.ndim > 1:
        raise ValueError(
            f"contrast has shape {array.shape}. Pass a number, or one for each channel; "
            "batch with jax.vmap."
        )
    checks.require_range("contrast", array, positive=True)
    return contrast if isinstance(contrast, float) else array


def checked_width(name: str, width: Numbers) -> Numbers:
    """A smoothing width: static if it is a number, and a leaf if it is a JAX array."""
    if not hasattr(width, "aval") and not checks.is_traced(width):
        return checks.number(name, width)
    if np.ndim(width):
        raise ValueError(f"{name} must be a single number, got shape {np.shape(width)}.")
    checks.require_range(name, width)
    return width


def inverse_contrast(contrast: Numbers, grid: Grid, dtype: np.dtype) -> Array:
    """1/λ, shaped to broadcast against the state."""
    contrast = jnp.asarray(contrast, dtype)
    checks.require_per_channel("contrast", contrast, grid.layout.channels, _NAME_CHANNELS)
    ok = checks.in_range(contrast, positive=True)
    contrast = guards.guard(contrast, ok, "contrast must be finite and positive.")
    return grid.packing.pack(grid.layout.per_channel(1 / contrast))


def over_contrast(
    products: Function, image: Array, contrast: Numbers, grid: Grid, coupled: bool
) -> list[Array]:
    """`products(grid, image, 1/λ)`, each quadratic in 1/λ, summed over channels that share a model.

    A guide with other channels than the state always has them summed.
    """
    scale, own = inverse_contrast(contrast, grid, image.dtype), grid.for_channels_of(image)
    image = grid.materialize(image)
    if image.shape[grid.channel_axis] == grid.layout.channels:
        scale = jnp.broadcast_arrays(scale, image)[0]  # Then its gradient takes a single sum.
        return (
            own.sum_over_channels(products, image, scale)
            if coupled
            else products(own, image, scale)
        )
    largest = scale.max(keepdims=True)
    return [
        term * (scale / largest) ** 2 for term in own.sum_over_channels(products, image, largest)
    ]
