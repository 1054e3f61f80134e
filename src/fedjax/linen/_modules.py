"""The layers and the predictor for Linen."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._layers.diffusion import DiffusionLayer
from fedjax._layers.filter_diffusion import FilterLayer
from fedjax._layers.predictor import Network, Output
from fedjax._space.grid import Boundary
from fedjax._time.schedule import Method
from fedjax.linen._shared import Layer


class Diffusion(Layer):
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

    @nn.nowrap
    def _layer(self) -> DiffusionLayer:
        settings = self._settings(self.cycles, self.method, self.spacing, self.boundary)
        return DiffusionLayer.of(settings, self.diffusivity)


class FilterDiffusion(Layer):
    """As `fedjax.nnx.FilterDiffusion`, with `features` read from the input."""

    filters: int | None = None
    kernel_size: int = 5
    cycles: int = 2
    boundary: Boundary = "reflect"

    @nn.nowrap
    def _layer(self) -> FilterLayer:
        settings = self._settings(self.cycles, "fed", 1.0, self.boundary)
        return FilterLayer(settings, self.filters, self.kernel_size, self.diffusivity is not None)

    def responses(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Array:
        """Kₖ x, of shape (*batch, *spatial, features * filters); zero where it does not count."""
        layer = self._layer()
        return layer.responses(self._parameters(layer.settings.checked(x).shape[-1]), x, valid)


class ConvPredictor(nn.Module):
    """As `fedjax.nnx.ConvPredictor`, with `features` read from the input."""

    ndim: int = 2
    output: Output = "scalar"
    hidden: int = 16
    depth: int = 2
    param_dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: ArrayLike) -> Any:
        """The diffusivity for `x`, of shape (*batch, *spatial, features)."""
        network = Network(self.ndim, self.hidden, self.depth, self.output)
        parameters = {
            name: self.param(name, initializer, shape, self.param_dtype)
            for name, (initializer, shape) in network.initializers(jnp.shape(x)[-1]).items()
        }
        return network.apply(parameters, x)
