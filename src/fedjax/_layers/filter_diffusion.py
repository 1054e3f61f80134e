"""The filter-bank layer, without Flax."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._base import checks
from fedjax._base.sharding import automatic
from fedjax._filters.problem import grid_of
from fedjax._layers.settings import Parameters, Purify, Settings, unit_interval
from fedjax._models.filter_bank import FilterBank
from fedjax._space.filter_bank import correlate, cosine_filters, normalised, whole_windows
from fedjax._space.layout import Layout

# Between the responses of 5×5 filters to noise in a photograph and to unit-variance features.
_CONTRAST = 0.05


@dataclasses.dataclass(frozen=True)
class FilterLayer:
    """Everything about a `FilterDiffusion` but its parameters and its predictor."""

    settings: Settings
    filters: int | None
    kernel_size: int
    predicted: bool

    def __post_init__(self) -> None:
        size = checks.whole_number("kernel_size", self.kernel_size, 3)
        if size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {size}. Pass {size + 1}.")
        if self.settings.ndim > 3:
            raise ValueError(f"ndim must be 1, 2 or 3 for a filter bank, got {self.settings.ndim}.")
        filters = size**self.settings.ndim - 1 if self.filters is None else self.filters
        self.__dict__.update(filters=checks.whole_number("filters", filters, 1))

    def initial(self, features: int) -> dict[str, np.ndarray]:
        filters = self.filters or 0
        cosines = cosine_filters(self.kernel_size, self.settings.ndim)
        # Filters beyond the basis start as fixed random mixtures of it.
        count = cosines.shape[-1]
        mixing = np.random.default_rng(0).normal(0, count**-0.5, (count, filters))
        kernel = np.concatenate([cosines, cosines @ mixing], -1)[..., :filters]
        contrast = None if self.predicted else _CONTRAST
        return {"kernel": kernel, **self.settings.initial(features, contrast, filters)}

    def contrast(self, parameters: Parameters) -> Any:
        return self.settings.contrast_from(parameters, None if self.predicted else _CONTRAST)

    def responses(self, parameters: Parameters, x: Any, valid: Any = None) -> Array:
        x = self.settings.checked(x)
        valid = None if valid is None else checks.boolean_array("valid", valid)
        layout = self.settings.layout(x)
        return _responses(parameters["kernel"], x, valid, layout, self.settings.boundary)

    def apply(
        self, parameters: Parameters, x: Any, purify: Purify, given: Any, **options: Any
    ) -> Array:
        """Diffuse a checked `x`, with the diffusivity `given` to the call if there is one."""
        kernel = _normalised(parameters["kernel"], checks.working_dtype(x.dtype))

        def bank(g: Any) -> FilterBank:
            features, filters = x.shape[-1], kernel.shape[-1]
            if g.ndim > 1 and g.shape[-1] == features * filters:
                g = g.reshape(*g.shape[:-1], features, filters)
            return FilterBank(kernel, diffusivity=g)

        def responses(image: Any) -> Array:
            return self.responses(parameters, image, options.get("valid"))

        model: Any
        if given is not None:
            model = bank(checks.float_array("diffusivity", given))
        elif self.predicted:
            predictor = purify(lambda: responses(self.settings.seen(x, options)))
            model = lambda image: bank(unit_interval(predictor(responses(image))))  # noqa: E731
        else:
            model = FilterBank(kernel, contrast=self.contrast(parameters))
        return self.settings.run(parameters, x, model, **options)


@functools.partial(jax.jit, static_argnames="dtype")
def _normalised(kernel: Array, dtype: Any) -> Array:
    return automatic(lambda kernel: normalised(kernel.astype(dtype)), kernel, like=kernel)


@functools.partial(jax.jit, static_argnames=("layout", "boundary"))
def _responses(kernel: Array, x: Array, valid: Any, layout: Layout, boundary: Any) -> Array:
    def run(kernel: Array, x: Array, valid: Any) -> Array:
        grid, dtype = grid_of(layout, 1.0, boundary, valid), checks.working_dtype(x.dtype)
        image = grid.inside(layout.inward(x).astype(dtype))
        responses = correlate(image, normalised(kernel.astype(dtype)), grid.periodic)
        responses = jnp.where(whole_windows(grid, len(kernel))[..., None], responses, 0)
        return jnp.moveaxis(responses, layout.batch_ndim, -2).reshape(*x.shape[:-1], -1)

    return automatic(run, kernel, x, valid, like=x).astype(x.dtype)
