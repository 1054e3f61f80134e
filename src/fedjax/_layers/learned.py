"""Converts between a layer's parameters and the values that they stand for.

An optimiser may move a parameter anywhere, but a contrast must stay positive, and a time below the
bound from which the number of steps was chosen. So a layer stores a logarithm or a logit, and
every parameter, even NaN or infinity, maps to a value for which diffusion is stable.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.types import AnyArray

# A layer's own parameters by name, without those of its submodules.
Parameters: TypeAlias = Mapping[str, Array]
# What they start as. These stay in NumPy where they can, so that computing them compiles nothing.
InitialParameters: TypeAlias = dict[str, AnyArray]

# Keeps 1/contrast² and its derivative within float32.
_MAX_LOGARITHM = 20.0


class LearnedNumber(NamedTuple):
    """A positive number, or array of them, that a layer learns.

    Without a bound, value = exp(p), and the parameter p is called `log_<name>`.
    With one, value = bound · sigmoid(p), and p is called `<name>_logit`.
    """

    name: str
    bound: float | None = None

    @property
    def parameter_name(self) -> str:
        return f"log_{self.name}" if self.bound is None else f"{self.name}_logit"

    def to_parameter(self, value: ArrayLike, remedy: str) -> AnyArray:
        """The parameter that stands for `value`. If there is none, the error ends in `remedy`."""
        bound = self.bound or np.inf
        if checks.is_traced(value):
            traced = jnp.asarray(value)
            return jnp.log(traced if self.bound is None else traced / (bound - traced))
        concrete = np.asarray(value, float)
        if not np.all((concrete > 0) & (concrete < bound)):
            raise ValueError(
                f"A learned {self.name} must start strictly between 0 and {bound:g}, "
                f"got {concrete}. {remedy}"
            )
        return np.log(concrete if self.bound is None else concrete / (bound - concrete))

    def how_to_set(self) -> str:
        """The message for a user who assigns to the number itself, which a layer does not store."""
        ratio = "value" if self.bound is None else f"value / ({self.bound:g} - value)"
        return (
            f"The layer learns its {self.name}, and stores it as the parameter "
            f"{self.parameter_name}. Set that: layer.{self.parameter_name}[...] = "
            f"jnp.full_like(layer.{self.parameter_name}[...], jnp.log({ratio}))."
        )

    def value(self, parameters: Parameters) -> Array:
        """The inverse of `to_parameter`, for this number's entry in `parameters`."""
        parameter = _finite(parameters[self.parameter_name])
        if self.bound is None:
            return jnp.exp(jnp.clip(parameter, -_MAX_LOGARITHM, _MAX_LOGARITHM))
        return self.bound * jax.nn.sigmoid(parameter)


def per_feature(name: str, values: AnyArray, features: int) -> AnyArray:
    """One number, or one for each feature, as an array of shape (features,)."""
    checks.require_per_channel(name, values, features)
    xp = jnp if checks.is_traced(values) else np
    return xp.broadcast_to(values, (features,))


def clip_to_unit_interval(values: ArrayLike) -> Array:
    """A network's output, forced into [0, 1]. NaN becomes 0."""
    return jnp.clip(_finite(jnp.asarray(values)), 0, 1)


def _finite(array: Array) -> Array:
    """`array` in at least single precision, without NaN or infinity."""
    return jnp.nan_to_num(array.astype(checks.working_dtype(array.dtype)))
