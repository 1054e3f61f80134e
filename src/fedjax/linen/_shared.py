"""How a Linen layer holds its parameters and calls its predictor."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._layers.settings import Predictor, Settings


class Layer(nn.Module):
    """What `Diffusion` and `FilterDiffusion` have in common."""

    ndim: int = 2
    diffusivity: Any = None
    time: Any = None
    max_time: float = 8.0
    frozen: str | tuple[str, ...] = ()
    dtype: Any = None
    param_dtype: Any = jnp.float32

    @nn.nowrap
    def _layer(self) -> Any:
        raise NotImplementedError

    @nn.nowrap
    def _settings(self, *scheme: Any) -> Settings:
        return Settings(self.ndim, self.time, self.max_time, self.frozen, *scheme, dtype=self.dtype)  # type: ignore[misc]

    @nn.compact
    def _parameters(self, features: int) -> dict[str, Array]:
        def create(_: Any, value: Any) -> Array:
            return jnp.asarray(value, self.param_dtype)

        values = self._layer().initial(features)
        return {name: self.param(name, create, value) for name, value in values.items()}

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        return jnp.asarray(self._layer().settings.time_from(self.variables.get("params", {})))

    def current_contrast(self) -> Array | None:
        """The contrast that the parameters stand for, if the layer has one."""
        contrast = self._layer().contrast(self.variables.get("params", {}))
        return None if contrast is None else jnp.asarray(contrast)

    def __call__(self, x: ArrayLike, *, diffusivity: Any = None, **options: Any) -> Array:
        """Diffuse `x`, of shape (*batch, *spatial, features), with the options of NNX's layer."""
        layer = self._layer()
        checked = layer.settings.checked(x)
        parameters = self._parameters(checked.shape[-1])
        return layer.apply(parameters, checked, self._pure, diffusivity, **options)

    @nn.nowrap
    def _pure(self, first_input: Callable[[], Any]) -> Predictor:
        """The predictor as a function without side effects, fit to be called in a loop.

        One call outside the loop creates its variables, and moves any batch statistics on.
        """
        bound = self.diffusivity
        if not isinstance(bound, nn.Module):
            return bound
        if self.is_initializing() or set(bound.variables) - {"params"}:
            bound(first_input())
        module, variables = bound.unbind()
        rngs = {name: self.make_rng(name) for name in getattr(self.scope, "rngs", ())}
        return lambda x: module.apply(variables, x, rngs=rngs, mutable=nn.DenyList("params"))[0]
