"""The core of `Conductance`: a learnable edge function g(r), where r = (gradient / contrast)²."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._layers.learned import InitialParameters, Parameters
from fedjax._layers.settings import require_result_dtype

# Together they keep r · exp(h) finite in float32.
_MAX_RATIO = 1e15
_MAX_LOG_GAIN = 30.0


def initial_parameters(knots: int) -> InitialParameters:
    """Heights of zero, which give the rational function 1 / (1 + r)."""
    return {"log_gain": np.zeros(checks.whole_number("knots", knots, 2))}


def apply(parameters: Parameters, r: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """g(r) = 1 / (1 + r · exp(h)), where h is piecewise linear in r / (1 + r).

    That fraction lies in [0, 1), where the knots are equally spaced. With `position` counted in
    knots, h = heights[0] + Σₖ (heights[k + 1] − heights[k]) · clip(position − k, 0, 1).
    Unlike a look-up, this sum of ramps fuses into one kernel, and its gradient needs no scatter.
    """
    require_result_dtype(dtype)
    r = jnp.asarray(checks.float_array("r", r))
    r = jnp.minimum(r.astype(checks.working_dtype(r.dtype)), _MAX_RATIO)
    heights = jnp.nan_to_num(parameters["log_gain"].astype(r.dtype))
    heights = jnp.clip(heights, -_MAX_LOG_GAIN, _MAX_LOG_GAIN)
    position = (len(heights) - 1) * r / (1 + r)
    ramps = (rise * jnp.clip(position - k, 0, 1) for k, rise in enumerate(jnp.diff(heights)))
    h = sum(ramps, heights[0])
    return jnp.asarray(1 / (1 + r * jnp.exp(h)), dtype)
