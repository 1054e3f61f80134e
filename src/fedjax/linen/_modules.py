"""The layers and the predictor for Linen."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core.pytree import replaced
from fedjax._layers import conductance
from fedjax._layers.diffusion import DiffusionLayer
from fedjax._layers.filter_diffusion import FilterLayer
from fedjax._layers.modules import BATCH_STATISTICS, attributes
from fedjax._layers.predictor import Network, Output
from fedjax._layers.settings import Settings, names
from fedjax._models.computed import Diffusivity
from fedjax._models.fields import Field
from fedjax._space.grid import Boundary
from fedjax._space.tensor_stencils import StencilName
from fedjax._time.plan import Method
from fedjax.linen._shared import Layer, created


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
    learn: str | tuple[str, ...] = ()
    tolerance: float | None = None

    def setup(self) -> None:
        for name, module in self._modules().items():
            setattr(self, name, module)

    @nn.nowrap
    def _modules(self) -> dict[str, nn.Module]:
        pairs, frozen = attributes(self.diffusivity).items(), names(self.frozen)
        return {name: x for name, x in pairs if isinstance(x, nn.Module) and name not in frozen}

    @nn.nowrap
    def _layer(self) -> DiffusionLayer:
        bound = {name: getattr(self, name) for name in self._modules()}
        if "function" in bound and bound["function"].variables.get("batch_stats"):
            raise TypeError(BATCH_STATISTICS)
        diffusivity = replaced(self.diffusivity, **bound) if bound else self.diffusivity
        return DiffusionLayer(Settings.of(self), diffusivity, self.learn)

    def current_model(self) -> Diffusivity:
        """The diffusivity with the numbers that the parameters stand for, as `diffuse` takes it."""
        return self._layer().current(self.variables.get("params", {}))


class FilterDiffusion(Layer):
    """As `fedjax.nnx.FilterDiffusion`, with `features` read from the input."""

    filters: int | None = None
    kernel_size: int = 5
    cycles: int = 2
    boundary: Boundary = "reflect"
    coupled: bool | None = None
    tolerance: float | None = None
    method: Method = "fed"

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
    stencil: StencilName = "compact"

    @nn.compact
    def __call__(self, x: ArrayLike) -> Field:
        """The diffusivity for `x`, of shape (*batch, *spatial, features)."""
        network = Network(self.ndim, self.hidden, self.depth, self.output, self.stencil)
        parameters = {
            name: self.param(name, initializer, shape, self.param_dtype)
            for name, (initializer, shape) in network.initializers(jnp.shape(x)[-1]).items()
        }
        return network.apply(parameters, x)


class Conductance(nn.Module):
    """As `fedjax.nnx.Conductance`."""

    knots: int = 16
    param_dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, r: ArrayLike) -> Array:
        """g at each r, which is not negative."""
        parameters = created(self, conductance.initial(self.knots), self.param_dtype)
        return conductance.conduct(parameters, r)
