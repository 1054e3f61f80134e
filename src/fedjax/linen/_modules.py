"""The layers and the predictor for Linen."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers.diffusion import DiffusionLayer
from fedjax._layers.filter_diffusion import FilterLayer
from fedjax._layers.predictor import Network, Output, Prediction
from fedjax._layers.settings import Settings
from fedjax._space.grid import Boundary
from fedjax._time.plan import Method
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
        return DiffusionLayer(Settings.of(self), self.diffusivity)


class FilterDiffusion(Layer):
    """As `fedjax.nnx.FilterDiffusion`, with `features` read from the input."""

    filters: int | None = None
    kernel_size: int = 5
    cycles: int = 2
    boundary: Boundary = "reflect"
    coupled: bool | None = None

    @nn.nowrap
    def _layer(self) -> FilterLayer:
        bank = self.filters, self.kernel_size, self.diffusivity, self.coupled
        return FilterLayer(Settings.of(self), *bank)

    def responses(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Array:
        """Kₖ x, of shape (*batch, *spatial, features * filters); zero where it does not count."""
        return self._layer().responses(self._parameters(x), x, valid)


class ConvPredictor(nn.Module):
    """As `fedjax.nnx.ConvPredictor`, with `features` read from the input."""

    ndim: int = 2
    output: Output = "scalar"
    hidden: int = 16
    depth: int = 2
    param_dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, x: ArrayLike) -> Prediction:
        """The diffusivity for `x`, of shape (*batch, *spatial, features)."""
        network = Network(self.ndim, self.hidden, self.depth, self.output)
        parameters = {
            name: self.param(name, initializer, shape, self.param_dtype)
            for name, (initializer, shape) in network.initializers(jnp.shape(x)[-1]).items()
        }
        return network.apply(parameters, x)
