"""`FilterDiffusion` for NNX: a wrapper around `FilterDiffusionCore`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from fedjax._core.defaults import TWO_BY_DEFAULT
from fedjax._layers.filter_diffusion import FilterDiffusionCore
from fedjax._layers.grid import GridSettings
from fedjax._layers.learned import LearnedNumber, Parameters
from fedjax._layers.stepping import StepSettings
from fedjax._layers.timing import TimeSettings
from fedjax._space.borders import Boundary
from fedjax._time.methods import Method
from fedjax.nnx._shared import TimedGridLayer


class FilterDiffusion(TimedGridLayer):
    """A layer that diffuses through a bank of learned filters, and so can keep texture.

    It solves u' = −Σₖ Kₖᵀ (gₖ · Kₖ u). The filters Kₖ start as a cosine basis. Whatever their
    weights, the layer subtracts their means and scales them so that ‖Σₖ Kₖᵀ Kₖ‖ ≤ 1, which keeps it
    stable. All features use the same filters, but each diffuses by itself. By default gₖ = 1 / (1 +
    (Kₖ u / λₖ)²), with a learned contrast λₖ for each filter.

    A filter's response is ignored where its window crosses a reflecting border or an invalid pixel.
    Pixels near a border are therefore smoothed less, so pad the input if that matters.

    You call it like `Diffusion`. A `diffusivity` that you give to the call is an array with
    `filters` or `features * filters` values per pixel. If JAX traces it, it must lie in [0, 1].

    Args:
        features: The number of features, which is the length of the input's last axis.
        ndim: The number of spatial axes: 1, 2 or 3.
        filters: The number of filters. The default is one fewer than the pixels in a window, which
            is enough to span all patterns of zero mean.
        kernel_size: The width of the filters, an odd number.
        diffusivity: A module that predicts g from the filters' `responses`, with `filters` or
            `features * filters` values per pixel. Its output is clipped to [0, 1]. If it has an
            argument `valid`, it receives the call's mask of valid pixels.
        coupled: Whether the features share one g, from the sum of their squared responses. By
            default they do not. A guide with other channels is always shared. It has no effect on a
            `diffusivity`.
        time: The diffusion time from which training starts. Give one number, or one for each
            feature. By default it is `max_time / 4`.
        max_time: The upper bound of the learned time. It sets the number of steps, and so the cost.
        frozen: The values that should not be learned: `"contrast"`, `"time"` or both.
        tolerance: The error to allow, relative to the input's 2-norm, instead of a number of
            `cycles`. Under `jit` it needs a diffusivity that stays the same during the call: a
            fixed one, or one that reads a `guide`. The bound is then guaranteed. Otherwise leave it
            out, and choose `cycles`.
        cycles: The number of cycles into which the time is divided. With the default method, g is
            computed once in each.
        method: The scheme for the steps. `"fed"` computes the diffusivity once per cycle, and
            `"fsi"` at every step, which is more accurate. `"rkl2"` also computes it at every step,
            and is of second order. Its cycles grow in length.
        boundary: What happens at the border. It is `"reflect"`, `"periodic"` or `"zero"`, or one of
            them for each spatial axis.
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
        rngs: This is accepted but not used, because the initial parameters are not random.

    Examples:
        >>> layer = fedjax.nnx.FilterDiffusion(1, kernel_size=3, rngs=nnx.Rngs(0))
        >>> layer.responses(jnp.ones((2, 16, 16, 1))).shape
        (2, 16, 16, 8)
    """

    _fixed_settings = (*TimedGridLayer._fixed_settings, "ndim", "filters", "kernel_size")

    def __init__(
        self,
        features: int,
        *,
        ndim: int = TWO_BY_DEFAULT,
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
        core = FilterDiffusionCore(
            grid=GridSettings(ndim=ndim, boundary=boundary, dtype=dtype),
            timing=TimeSettings(time=time, max_time=max_time, frozen=frozen),
            steps=StepSettings(cycles=cycles, method=method, tolerance=tolerance),
            filters=filters,
            kernel_size=kernel_size,
            predictor=diffusivity,
            coupled=coupled,
        )
        core.check(modules=["diffusivity"] if isinstance(diffusivity, nnx.Module) else [])

        self.features, self.filters, self.kernel_size = features, core.filters, kernel_size
        self._store_settings(core)
        self.diffusivity, self.coupled = diffusivity, coupled
        self._create_parameters(core.initial_parameters(features), param_dtype)

    def _layer_core(self) -> FilterDiffusionCore:
        return FilterDiffusionCore(
            grid=GridSettings.from_module(self),
            timing=TimeSettings.from_module(self),
            steps=StepSettings.from_module(self),
            filters=self.filters,
            kernel_size=self.kernel_size,
            predictor=self.diffusivity,
            coupled=self.coupled,
        )

    def _assign(self, name: str, value: Any) -> Any:
        learns_contrast = "log_contrast" in self._names
        if name == "spacing" and value != self.spacing:
            raise AttributeError(
                "FilterDiffusion has no spacing, since its filters are rescaled. Change its time."
            )
        if name == "contrast" and not self._is_users_subclass:
            if learns_contrast:
                raise AttributeError(LearnedNumber("contrast").how_to_set())
            raise AttributeError(
                "This layer has no contrast to set. Build one without a diffusivity and without "
                "frozen='contrast', and set its parameter log_contrast."
            )
        has_contrast = learns_contrast or "contrast" in self.frozen
        if name == "diffusivity" and value is None and not has_contrast:
            raise self._needs_new_module(name)
        return super()._assign(name, value)

    def _learned_settings(self, parameters: Parameters) -> dict[str, PyTree]:
        settings = super()._learned_settings(parameters)
        if "log_contrast" in parameters:
            settings["contrast"] = LearnedNumber("contrast").value(parameters)
        return settings

    def responses(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Array:
        """Kₖ x, of shape (*batch, *spatial, features * filters); zero where it does not count."""
        return self._layer_core().responses(self._parameters(), x, valid)
