"""How an NNX layer holds its parameters and calls its predictor."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from fedjax._layers.settings import Predictor


class Layer(nnx.Module):
    """A module whose own parameters are a flat set of named arrays."""

    def _create(self, values: Mapping[str, Any], param_dtype: Any) -> None:
        self._names = tuple(values)
        for name, value in values.items():
            setattr(self, name, nnx.Param(jnp.asarray(value, param_dtype)))

    def _parameters(self) -> dict[str, Array]:
        return {name: getattr(self, name)[...] for name in self._names}


def pure(module: Any, first_input: Callable[[], Any]) -> Predictor:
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
