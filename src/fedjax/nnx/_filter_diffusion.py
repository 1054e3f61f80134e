"""The filter-bank layer for NNX."""

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers.filter_diffusion import FilterLayer
from fedjax._layers.settings import Settings
from fedjax._space.grid import Boundary
from fedjax._time.plan import Method
from fedjax.nnx._shared import Layer, modules_among


class FilterDiffusion(Layer):
    """Diffusion through learned filters: u' = −Σₖ Kₖᵀ (gₖ · Kₖ u).

    The filters Kₖ start as a cosine basis. Whatever their weights, they are used with zero
    mean and scaled so that ‖Σₖ Kₖᵀ Kₖ‖ ≤ 1. Features share the filters, and diffuse apart. By
    default gₖ = 1 / (1 + (Kₖ u / λₖ)²), with a learned contrast λₖ for each filter.

    A window that crosses a reflecting border or an invalid pixel does not count. So pixels
    near a border are smoothed less; pad the input if that matters.

    It is called like `Diffusion`. A `diffusivity` given to the call is an array in [0, 1], shaped
    as a predictor's output.

    Args:
        features: The length of the input's last axis.
        ndim: The number of spatial axes: 1, 2 or 3.
        filters: The number of filters. By default they span all patterns of zero mean.
        kernel_size: The width of the filters, an odd number.
        diffusivity: A module from the `responses` to g, with `filters` or `features * filters`
            values per pixel. Its output is clipped to [0, 1].
        coupled: Whether the features share one g, from the sum of their squared responses.
            By default they do not. A guide with other channels is always shared.
        time: The initial time: a number, or one per feature. By default `max_time / 4`.
        max_time: The bound of the learned time, which sets the number of steps.
        frozen: `"contrast"`, `"time"` or both, to keep them out of the parameters.
        tolerance: As for `diffuse`.
        cycles: How often g is computed.
        method: As for `diffuse`.
        boundary: As for `diffuse`.
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
        rngs: Not drawn from: the initial parameters are deterministic.

    Examples:
        >>> layer = fedjax.nnx.FilterDiffusion(1, kernel_size=3, rngs=nnx.Rngs(0))
        >>> layer.responses(jnp.ones((2, 16, 16, 1))).shape
        (2, 16, 16, 8)
    """

    def __init__(
        self,
        features: int,
        *,
        ndim: int = 2,
        filters: int | None = None,
        kernel_size: int = 5,
        diffusivity: nnx.Module | None = None,
        coupled: bool | None = None,
        time: ArrayLike | None = None,
        max_time: float = 8.0,
        frozen: str | tuple[str, ...] = (),
        tolerance: float | None = None,
        cycles: int = 2,
        method: Method = "fed",
        boundary: Boundary = "reflect",
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        rngs: nnx.Rngs | None = None,
    ) -> None:
        timing = time, max_time, frozen, tolerance, dtype
        settings = Settings(*timing, ndim, cycles, method, boundary=boundary)
        layer = FilterLayer(settings, filters, kernel_size, diffusivity, coupled)
        layer.check(modules_among({"diffusivity": diffusivity}, ()))
        self.features, self.filters, self.kernel_size = features, layer.filters, kernel_size
        self._keep(settings)
        self.diffusivity, self.coupled = diffusivity, coupled
        self._create(layer.initial(features), param_dtype)

    def _layer(self) -> FilterLayer:
        bank = self.filters, self.kernel_size, self.diffusivity, self.coupled
        return FilterLayer(Settings.of(self), *bank)

    def responses(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Array:
        """Kₖ x, of shape (*batch, *spatial, features * filters); zero where it does not count."""
        return self._layer().responses(self._parameters(), x, valid)
