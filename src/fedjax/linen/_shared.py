"""How a Linen layer holds its parameters and is called."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.types import Numbers
from fedjax._layers.diffusion import DiffusionLayer
from fedjax._layers.filter_diffusion import FilterLayer
from fedjax._layers.settings import Call, Settings, checked_input
from fedjax._models.computed import Diffusivity
from fedjax._models.fields import Field
from fedjax._time.plan import Derivative
from fedjax.linen._pure import pure


def created(module: nn.Module, values: dict[str, Numbers], dtype: DTypeLike) -> dict[str, Array]:
    """The parameters of `module`, which start as `values`."""
    return {
        name: module.param(name, lambda _, value=value: jnp.asarray(value, dtype))
        for name, value in values.items()
    }


class Layer(nn.Module):
    """What `Diffusion` and `FilterDiffusion` have in common."""

    ndim: int = 2
    diffusivity: Diffusivity = None
    time: ArrayLike | None = None
    max_time: float = 8.0
    frozen: str | tuple[str, ...] = ()
    dtype: DTypeLike | None = None
    param_dtype: DTypeLike = jnp.float32

    @nn.nowrap
    def _layer(self) -> DiffusionLayer | FilterLayer:
        raise NotImplementedError

    @nn.compact
    def _parameters(self, x: ArrayLike) -> dict[str, Array]:
        features = checked_input(checks.data_and_mask("x", x)[0], self.ndim, None).shape[-1]
        layer = self._layer()
        layer.check(modules=())
        return created(self, layer.initial(features), self.param_dtype)

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        return jnp.asarray(Settings.of(self).time_from(self.variables.get("params", {})))

    def current_contrast(self) -> Array | None:
        """The contrast that the parameters stand for, if the layer has one."""
        contrast = self._layer().contrast(self.variables.get("params", {}))
        return None if contrast is None else jnp.asarray(contrast)

    def __call__(
        self,
        x: ArrayLike,
        *,
        diffusivity: Diffusivity = None,
        time: ArrayLike | None = None,
        guide: ArrayLike | None = None,
        fixed: ArrayLike | None = None,
        valid: ArrayLike | None = None,
        source: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
        target: ArrayLike | None = None,
        mass: ArrayLike | None = None,
        max_fidelity: float | None = None,
        min_mass: float | None = None,
        derivative: Derivative = "reversed",
    ) -> Array:
        """Diffuse `x`, of shape (*batch, *spatial, features), as NNX's layer does."""
        terms = source, fidelity, target, mass, max_fidelity, min_mass
        call = Call(x, diffusivity, time, guide, fixed, valid, *terms, derivative)
        layer, parameters = self._layer(), self._parameters(x)
        x, problem = layer.pose(parameters, call, None, pure)
        return layer.settings.run(parameters, problem, x, call)

    def current_diffusivity(
        self, x: ArrayLike, *, guide: ArrayLike | None = None, valid: ArrayLike | None = None
    ) -> Field:
        """What the first cycle would use for `x`: an array, `LinkWeights` or a `Tensor`."""
        call = Call(x, guide=guide, valid=valid)
        x, problem = self._layer().pose(self._parameters(x), call, None, pure)
        return problem.diffusivity(x)
