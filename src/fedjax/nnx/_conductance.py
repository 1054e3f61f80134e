"""`Conductance` for NNX: a wrapper around `fedjax._layers.conductance`."""

from __future__ import annotations

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers import conductance
from fedjax.nnx._shared import ParameterModule


class Conductance(ParameterModule):
    """A learnable edge function g(r), to pass as the `function` of a model.

    It computes g(r) = 1 / (1 + r · exp(h)). The parameter `log_gain` holds h at equally spaced
    values of r / (1 + r), and h is interpolated linearly between them. It starts at zero, which
    gives the rational function. For any parameters, g lies in [0, 1] and g(0) = 1.

    Args:
        knots: The number of points at which h is learned.
        dtype: The type of the result. By default it is the type in which g is computed.
        param_dtype: The type of the parameters.
        rngs: This is accepted but not used, because the initial parameters are not random.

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
