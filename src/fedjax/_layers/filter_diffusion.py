"""The filter-bank layer, without Flax."""

import dataclasses
import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.types import Numbers, Unchecked
from fedjax._layers.frozen import warn_of_hidden_modules
from fedjax._layers.learned import Learned, Parameters, unit_interval
from fedjax._layers.settings import Call, Purify, Settings, warn_of_pairing
from fedjax._models.filter_bank import FilterBank
from fedjax._problem.problem import Problem
from fedjax._space.filter_bank import correlate, cosine_filters, normalised
from fedjax._space.grid import Grid

# Between the responses of 5×5 filters to noise in a photograph and to unit-variance features.
_CONTRAST = 0.05


@dataclasses.dataclass(frozen=True)
class FilterLayer:
    """Everything about a `FilterDiffusion` but its parameters."""

    settings: Settings
    filters: int | None
    kernel_size: int
    predictor: Unchecked
    coupled: bool | None

    def __post_init__(self) -> None:
        size = checks.whole_number("kernel_size", self.kernel_size, 3)
        if size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {size}. Pass {size + 1}.")
        if self.settings.ndim > 3:
            raise ValueError(f"ndim must be 1, 2 or 3 for a filter bank, got {self.settings.ndim}.")
        filters = size**self.settings.ndim - 1 if self.filters is None else self.filters
        self.__dict__.update(filters=checks.whole_number("filters", filters, 1))

    def check(self, modules: Collection[str]) -> None:
        self.settings.allow_frozen("contrast", "diffusivity")
        if "diffusivity" not in (*modules, *self.settings.frozen):
            warn_of_hidden_modules("diffusivity", self.predictor)

    def initial(self, features: int) -> dict[str, Numbers]:
        filters = self.filters or 0
        cosines = cosine_filters(self.kernel_size, self.settings.ndim)
        # Filters beyond the basis start as fixed random mixtures of it.
        count = cosines.shape[-1]
        mixing = np.random.default_rng(0).normal(0, count**-0.5, (count, filters))
        kernel = np.concatenate([cosines, cosines @ mixing], -1)[..., :filters]
        values = {"kernel": kernel, **self.settings.initial(features)}
        if self.predictor is None and "contrast" not in self.settings.frozen:
            values[Learned("contrast").key] = np.full(filters, np.log(_CONTRAST))
        return values

    def contrast(self, parameters: Parameters) -> Numbers | None:
        if self.predictor is not None:
            return None
        frozen = "contrast" in self.settings.frozen
        return np.asarray(_CONTRAST) if frozen else Learned("contrast").value(parameters)

    def responses(self, parameters: Parameters, x: Unchecked, valid: Unchecked) -> Array:
        x, grid = self.settings.domain(Call(x, valid=valid), None, self.kernel_size)
        return _responses(parameters["kernel"], x, grid)

    def pose(
        self, parameters: Parameters, call: Call, features: int | None, purify: Purify
    ) -> tuple[Numbers, Problem]:
        x, problem = self.settings.pose(call, features, self.kernel_size)
        kernel = _normalised(parameters["kernel"], problem.dtype)

        def bank(g: Numbers) -> FilterBank:
            features, filters = x.shape[-1], kernel.shape[-1]
            if g.ndim > 1 and g.shape[-1] == features * filters:
                g = g.reshape(*g.shape[:-1], features, filters)
            return FilterBank(kernel, given=g)

        def responses(image: Array) -> Array:
            grid = problem.grid.for_channels_of(problem.seen.to_internal(image))
            grid = Grid.of(problem.seen, grid.spacing, grid.packing.periodic, grid.valid)
            return _responses(parameters["kernel"], image, grid)

        given = self.predictor if call.diffusivity is None else call.diffusivity
        if callable(given):
            predict = purify(given, lambda: given(responses(problem.first_image(x))))
            return x, problem.modelled(lambda u: bank(unit_interval(predict(responses(u)))), x)
        if given is not None:
            return x, problem.modelled(bank(checks.float_array("diffusivity", given, gaps=True)), x)
        if self.coupled is None:
            warn_of_pairing(problem, "coupled=True or False")
        model = FilterBank(kernel, self.contrast(parameters), coupled=bool(self.coupled))
        return x, problem.modelled(model, x)


@functools.partial(jax.jit, static_argnames="dtype")
def _normalised(kernel: Array, dtype: np.dtype) -> Array:
    return with_auto_sharding(lambda kernel: normalised(kernel.astype(dtype)), kernel, like=kernel)


@jax.jit
def _responses(kernel: Array, x: Array, grid: Grid) -> Array:
    def run(kernel: Array, x: Array, grid: Grid) -> Array:
        layout, dtype = grid.layout, checks.working_dtype(x.dtype)
        image = grid.internal_state(x.astype(dtype))
        responses = correlate(image, normalised(kernel.astype(dtype)), grid.packing.periodic)
        responses = jnp.where(grid.whole_windows(len(kernel) // 2)[..., None], responses, 0)
        responses = jnp.moveaxis(layout.without_ghost_cells(responses), layout.batch_ndim, -2)
        return responses.reshape(*responses.shape[:-2], -1)

    return with_auto_sharding(run, kernel, x, grid, like=x).astype(x.dtype)
