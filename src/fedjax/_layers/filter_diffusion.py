"""The core of `FilterDiffusion`: u' = −Σₖ Kₖᵀ (gₖ · Kₖ u), with learned filters Kₖ.

The parameter `kernel` holds the raw filters, of shape (*window, filters). They are normalised on
each call, so that the spectral radius is at most 1 whatever their weights. The diffusivities gₖ
come from a learned contrast for each filter, or from a predictor that reads the responses Kₖ u.
"""

import dataclasses
import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._layers.call import Call
from fedjax._layers.grid import warn_of_ambiguous_guide
from fedjax._layers.learned import (
    InitialParameters,
    LearnedNumber,
    Parameters,
    clip_to_unit_interval,
)
from fedjax._layers.padding import mask_argument
from fedjax._layers.purify import Purify
from fedjax._layers.settings import require_freezable
from fedjax._layers.stepping import TimedGridCore
from fedjax._layers.untrained import warn_of_hidden_modules
from fedjax._models.computed import Diffusivity
from fedjax._models.custom import Model
from fedjax._models.filter_bank import FilterBank
from fedjax._models.model import GridModel
from fedjax._problem.grid_problem import GridProblem
from fedjax._space.borders import Border, Boundary
from fedjax._space.filter_bank import correlate, cosine_filters, normalised
from fedjax._space.grid import Grid

_CONTRAST = LearnedNumber("contrast")
# Between the responses of 5×5 filters to noise in a photograph and to unit-variance features.
_INITIAL_CONTRAST = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterDiffusionCore(TimedGridCore):
    """Everything about a `FilterDiffusion` but its parameters."""

    filters: int | None
    kernel_size: int
    predictor: Diffusivity  # The layer's `diffusivity`: from the responses to g.
    coupled: bool | None

    def __post_init__(self) -> None:
        _require_no_model(self.predictor)
        _require_borders_by_name(self.grid.boundary)
        size = checks.whole_number("kernel_size", self.kernel_size, 3)
        if size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {size}. Pass {size + 1}.")
        if self.grid.ndim > 3:
            raise ValueError(f"ndim must be 1, 2 or 3 for a filter bank, got {self.grid.ndim}.")
        # By default, as many as span the patterns of zero mean.
        filters = size**self.grid.ndim - 1 if self.filters is None else self.filters
        self.__dict__.update(filters=checks.whole_number("filters", filters, 1))

    def check(self, modules: Collection[str]) -> None:
        require_freezable(self.timing.frozen, ["contrast", "diffusivity", "time"])
        if "diffusivity" not in (*modules, *self.timing.frozen):
            warn_of_hidden_modules("diffusivity", self.predictor)

    def initial_parameters(self, features: int) -> InitialParameters:
        assert self.filters is not None  # `__post_init__` has filled it in.
        parameters: InitialParameters = {
            "kernel": _initial_kernel(self.kernel_size, self.grid.ndim, self.filters),
            **self.timing.initial_parameters(features),
        }
        if self.predictor is None and "contrast" not in self.timing.frozen:
            parameters[_CONTRAST.parameter_name] = np.full(self.filters, np.log(_INITIAL_CONTRAST))
        return parameters

    def contrast(self, parameters: Parameters) -> AnyArray | None:
        if self.predictor is not None:
            return None
        if "contrast" in self.timing.frozen:
            return np.asarray(_INITIAL_CONTRAST)
        return _CONTRAST.value(parameters)

    def responses(self, parameters: Parameters, x: ArrayLike, valid: ArrayLike | None) -> Array:
        """Kₖ x, of shape (*batch, *spatial, features * filters)."""
        x, grid = self.grid.input_and_grid(x, valid, features=None, kernel_size=self.kernel_size)
        return _responses(parameters["kernel"], x, grid)

    def problem(
        self, parameters: Parameters, call: Call, features: int | None, purify: Purify
    ) -> GridProblem:
        problem = self.grid.problem(call, features, self.kernel_size)
        kernel = _normalised(parameters["kernel"], problem.dtype)
        diffusivity = self.predictor if call.diffusivity is None else call.diffusivity

        def bank_with(g: AnyArray) -> FilterBank:
            """The filters with `g`, whose last axis has `filters` or `features * filters`."""
            channels, filters = problem.u.shape[-1], kernel.shape[-1]
            if g.shape[-1:] in ((), (1,)):  # The same for all filters.
                g = g.reshape(*g.shape[:-1], 1).repeat(filters, -1)
            elif g.ndim > 1 and g.shape[-1] == channels * filters:
                g = g.reshape(*g.shape[:-1], channels, filters)
            return FilterBank(kernel, given=g)

        def responses(image: Array) -> Array:
            return _responses(parameters["kernel"], image, _grid_of(image, problem))

        if callable(diffusivity):
            mask = mask_argument(diffusivity, problem)
            predict = purify(
                diffusivity, lambda: diffusivity(responses(problem.first_image()), **mask)
            )

            def predicted_bank(image: Array) -> FilterBank:
                g = predict(responses(image), **mask)
                _require_no_model(g)
                return bank_with(clip_to_unit_interval(g))  # type: ignore[arg-type]

            return problem.with_model(predicted_bank)

        if diffusivity is not None:
            _require_no_model(diffusivity)
            g = checks.float_array("diffusivity", diffusivity, gaps=True)
            return _with_given_diffusivity(problem, bank_with(g))

        if self.coupled is None:
            warn_of_ambiguous_guide(problem, "coupled=True or False")
        contrast, coupled = self.contrast(parameters), bool(self.coupled)
        return problem.with_model(FilterBank(kernel, contrast, coupled=coupled))  # type: ignore[arg-type]


def _with_given_diffusivity(problem: GridProblem, bank: FilterBank) -> GridProblem:
    """The bound is 1, or the largest value if that is known and does not fit under 1."""
    try:
        return problem.with_model(bank)
    except ValueError:  # If the bound is not the cause, the error comes again.
        if not checks.is_concrete(bank.given):
            raise
        g = np.asarray(bank.given, float)
        return problem.with_model(bank, float(np.max(g, where=np.isfinite(g), initial=1.0)))


def _require_no_model(diffusivity: object) -> None:
    if isinstance(diffusivity, GridModel | Model):
        raise TypeError(
            "The diffusivity of a FilterDiffusion is an array with a value for each filter, or a "
            f"module that returns one, got a {type(diffusivity).__name__}. That describes links "
            "between pixels, which this layer does not have. Give it to a Diffusion layer."
        )


def _require_borders_by_name(boundary: Boundary) -> None:
    for kind in jax.tree.leaves(boundary, is_leaf=lambda node: isinstance(node, Border)):
        if isinstance(kind, Border):
            raise ValueError(
                f"A {type(kind).__name__} border needs links along the axes, and FilterDiffusion "
                "has filters in their place. Pass boundary='reflect', 'periodic' or 'zero', hold "
                "the outermost pixels with fixed=, or use a Diffusion layer."
            )


def _initial_kernel(size: int, ndim: int, filters: int) -> np.ndarray:
    """The cosine basis. Any filters beyond it start as fixed random mixtures of it."""
    cosines = cosine_filters(size, ndim)
    basis_size = cosines.shape[-1]
    mixing = np.random.default_rng(0).normal(0, basis_size**-0.5, (basis_size, filters))
    return np.concatenate([cosines, cosines @ mixing], -1)[..., :filters]


def _grid_of(image: Array, problem: GridProblem) -> Grid:
    """The problem's grid for the `image` that its model reads: a guide may have other channels."""
    layout = problem.image_layout
    grid = problem.grid.for_channels_of(layout.to_internal(image))
    return Grid.of(layout, grid.spacing, grid.packing.periodic, grid.valid)


@functools.partial(jax.jit, static_argnames="dtype")
def _normalised(kernel: Array, dtype: np.dtype) -> Array:
    return with_auto_sharding(lambda kernel: normalised(kernel.astype(dtype)), kernel, like=kernel)


@jax.jit
def _responses(kernel: Array, x: Array, grid: Grid) -> Array:
    """Kₖ x in user order, for the raw `kernel`. Zero where a window leaves the domain."""

    def run(kernel: Array, x: Array, grid: Grid) -> Array:
        layout, dtype = grid.layout, checks.working_dtype(x.dtype)
        image = grid.internal_state(x.astype(dtype))
        responses = correlate(image, normalised(kernel.astype(dtype)), grid.packing.periodic)
        responses = jnp.where(grid.whole_windows(len(kernel) // 2)[..., None], responses, 0)
        # From (*batch, features, *spatial, filters) to (*batch, *spatial, features * filters).
        responses = jnp.moveaxis(layout.without_ghost_cells(responses), layout.batch_ndim, -2)
        return responses.reshape(*responses.shape[:-2], -1)

    return with_auto_sharding(run, kernel, x, grid, like=x).astype(x.dtype)
