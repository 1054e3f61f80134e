"""How an NNX layer holds its parameters and calls its predictor."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, ArrayLike

from fedjax._layers.settings import Predictor


class Parametrised(nnx.Module):
    """A module whose own parameters are a flat set of named arrays."""

    def _create(self, values: Mapping[str, Any], param_dtype: Any) -> None:
        self._names = tuple(values)
        for name, value in values.items():
            setattr(self, name, nnx.Param(jnp.asarray(value, param_dtype)))

    def _parameters(self) -> dict[str, Array]:
        return {name: getattr(self, name)[...] for name in self._names}


class Layer(Parametrised):
    """What `Diffusion` and `FilterDiffusion` have in common."""

    features: int
    diffusivity: Any
    _layer: Any

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        return jnp.asarray(self._layer.settings.time_from(self._parameters()))

    def current_contrast(self) -> Array | None:
        """The contrast that the parameters stand for, if the layer has one."""
        contrast = self._layer.contrast(self._parameters())
        return None if contrast is None else jnp.asarray(contrast)

    def __call__(self, x: ArrayLike, *, diffusivity: Any = None, **options: Any) -> Array:
        """Diffuse `x`, of shape (*batch, *spatial, features).

        Args:
            x: The input.
            diffusivity: A diffusivity in [0, 1] for this call, in place of the layer's own.
            **options: `guide`, `fixed`, `valid`, `source`, `fidelity`, `target`, `max_fidelity`
                and `derivative`, as for `diffuse`. Arrays may lack the batch or the features.
        """
        return self._layer.apply(
            self._parameters(),
            self._layer.settings.checked(x, self.features),
            lambda first_input: _pure(self.diffusivity, first_input),
            diffusivity,
            **options,
        )


def _pure(module: Any, first_input: Callable[[], Any]) -> Predictor:
    """`module` as a function without side effects, fit to be called in a loop.

    A module with state, such as batch statistics or a dropout key, is also called once on
    `first_input()`, so that its state moves on once per call of the layer.
    """
    if not isinstance(module, nnx.Module):
        return module
    graph, state = nnx.split(nnx.clone(module))
    if nnx.state(module, nnx.Not(nnx.Param)):
        module(first_input())
    return lambda x: nnx.merge(graph, state, copy=True)(x)
