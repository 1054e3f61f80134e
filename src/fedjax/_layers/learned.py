"""Between a layer's parameters, which may be any numbers, and values in their stable ranges."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.types import Numbers

Parameters = Mapping[str, Array]

# Keeps 1/contrast² and its derivative within float32.
_MAX_LOGARITHM = 20.0


class Learned(NamedTuple):
    """A positive value, which lies below `bound` if there is one."""

    name: str
    bound: float | None = None

    @property
    def key(self) -> str:
        return f"log_{self.name}" if self.bound is None else f"{self.name}_logit"

    def parameter(self, value: Numbers, remedy: str) -> Numbers:
        """The parameter that stands for `value`."""
        xp, bound = jnp if checks.is_traced(value) else np, self.bound or np.inf
        value = xp.asarray(value, None if xp is jnp else float)
        if xp is np and not np.all((value > 0) & (value < bound)):
            raise ValueError(
                f"A learned {self.name} must start strictly between 0 and {bound:g}, "
                f"got {value}. {remedy}"
            )
        return xp.log(value if self.bound is None else value / (bound - value))

    def value(self, parameters: Parameters) -> Array:
        parameter = _tamed(parameters[self.key])
        if self.bound is None:
            return jnp.exp(jnp.clip(parameter, -_MAX_LOGARITHM, _MAX_LOGARITHM))
        return self.bound * jax.nn.sigmoid(parameter)


def for_each(name: str, parameter: Numbers, count: int) -> Numbers:
    """One number, or `count` of them, as `count` of them."""
    checks.require_per_channel(name, parameter, count)
    return (jnp if checks.is_traced(parameter) else np).broadcast_to(parameter, (count,))


def _tamed(parameter: Array) -> Array:
    return jnp.nan_to_num(parameter.astype(checks.working_dtype(parameter.dtype)))


def unit_interval(values: Numbers) -> Array:
    """A network's output, forced into [0, 1]."""
    return jnp.clip(_tamed(jnp.asarray(values)), 0, 1)
