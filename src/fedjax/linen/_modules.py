"""The Linen wrappers on grids: two layers, and two modules for their diffusivities.

They share one file because users' pickles name it.
"""

import flax.linen as nn
import jax.numpy as jnp
from jax.nn.initializers import Initializer
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers import conductance
from fedjax._layers.diffusion import DiffusionCore
from fedjax._layers.filter_diffusion import FilterDiffusionCore
from fedjax._layers.grid import GridSettings
from fedjax._layers.predictor import ConvPredictorBase, ConvPredictorCore, Output
from fedjax._layers.stepping import StepSettings
from fedjax._layers.timing import TimeSettings
from fedjax._models.fields import Field
from fedjax._space.borders import Boundary
from fedjax._space.tensor_stencils import StencilName
from fedjax._time.methods import Method
from fedjax.linen._model_layer import ModelLayer
from fedjax.linen._shared import SpatialModule, TimedGridLayer, declare_parameters


class Diffusion(ModelLayer, TimedGridLayer):
    """As `fedjax.nnx.Diffusion`, with `features` read from the input.

    Examples:
        >>> variables = fedjax.linen.Diffusion().init(jax.random.key(0), jnp.ones((16, 16, 3)))
        >>> sorted(variables["params"])
        ['log_contrast', 'time_logit']
    """

    cycles: int = 5
    method: Method = "fed"
    spacing: float | tuple[float, ...] = 1.0
    boundary: Boundary = "reflect"
    learn: str | tuple[str, ...] = ()
    tolerance: float | None = None

    @nn.nowrap
    def _layer_core(self) -> DiffusionCore:
        diffusivity = self._learned_diffusivity()
        return DiffusionCore(
            grid=diffusivity.grid,
            timing=TimeSettings.from_module(self),
            steps=StepSettings.from_module(self),
            diffusivity=diffusivity,
        )


class FilterDiffusion(TimedGridLayer):
    """As `fedjax.nnx.FilterDiffusion`, with `features` read from the input."""

    filters: int | None = None
    kernel_size: int = 5
    cycles: int = 2
    boundary: Boundary = "reflect"
    coupled: bool | None = None
    tolerance: float | None = None
    method: Method = "fed"

    @nn.nowrap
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

    def responses(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Array:
        """Kₖ x, of shape (*batch, *spatial, features * filters); zero where it does not count."""
        return self._layer_core().responses(self._parameters(x), x, valid)


class ConvPredictor(SpatialModule, ConvPredictorBase):
    """As `fedjax.nnx.ConvPredictor`, with `features` read from the input."""

    ndim: int = 2
    output: Output = "scalar"
    hidden: int = 16
    depth: int = 2
    param_dtype: DTypeLike = jnp.float32
    stencil: StencilName = "compact"
    dtype: DTypeLike | None = None
    kernel_init: Initializer | None = None
    bias_init: Initializer | None = None

    @nn.compact
    def __call__(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Field:
        """The diffusivity for `x`, of shape (*batch, *spatial, features), as in NNX."""
        core = ConvPredictorCore.from_module(self)
        specs = core.parameter_specs(jnp.shape(x)[-1], self.kernel_init, self.bias_init)
        parameters = {
            name: self.param(name, spec.initializer, spec.shape, self.param_dtype)
            for name, spec in specs.items()
        }
        return core.apply(parameters, x, valid)


class Conductance(nn.Module):
    """As `fedjax.nnx.Conductance`."""

    knots: int = 16
    param_dtype: DTypeLike = jnp.float32
    dtype: DTypeLike | None = None

    @nn.compact
    def __call__(self, r: ArrayLike) -> Array:
        """g at each r, which is not negative."""
        initial = conductance.initial_parameters(self.knots)
        return conductance.apply(declare_parameters(self, initial, self.param_dtype), r, self.dtype)
