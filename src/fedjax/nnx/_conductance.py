"""`Conductance` for NNX: a wrapper around `fedjax._layers.conductance`."""

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers import conductance
from fedjax.nnx._shared import ParameterModule


class Conductance(ParameterModule):
    """A learnable g(r) for a model's `function`, which starts as the rational one.

    g(r) = 1 / (1 + r · exp(h)), where h runs linearly between the heights `log_gain` at equally
    spaced values of r / (1 + r). Whatever they are, g lies in [0, 1] and g(0) = 1.

    Args:
        knots: The number of heights.
        dtype: The type of the result. By default that in which it is computed.
        param_dtype: The type of the parameters.
        rngs: Not drawn from: the heights start at zero.

    Examples:
        >>> g = fedjax.nnx.Conductance()
        >>> g(jnp.array([0.0, 1.0, 3.0]))
        Array([1.  , 0.5 , 0.25], dtype=float32)
        >>> layer = fedjax.nnx.Diffusion(1, diffusivity=fedjax.PeronaMalik(0.1, function=g))
        >>> sorted(nnx.state(layer))
        ['function', 'log_contrast', 'time_logit']
    """

    dtype: DTypeLike | None = None  # For pickles that lack it.
    _fixed_settings = ("knots", "param_dtype")

    def __init__(
        self,
        *,
        knots: int = 16,
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        rngs: nnx.Rngs | None = None,
    ) -> None:
        self.knots, self.dtype = knots, dtype
        self._create_parameters(conductance.initial_parameters(knots), param_dtype)

    def __call__(self, r: ArrayLike) -> Array:
        """g at each r, which is not negative."""
        return conductance.apply(self._parameters(), r, self.dtype)
