"""A learnable edge function, without Flax."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._layers.learned import Parameters

_MAX_RATIO, _MAX_LOG_GAIN = 1e15, 30.0


def initial(knots: int) -> dict[str, np.ndarray]:
    return {"log_gain": np.zeros(checks.whole_number("knots", knots, 2))}


def conduct(parameters: Parameters, r: ArrayLike) -> Array:
    """1 / (1 + r · gain), where log gain is piecewise linear in r / (1 + r)."""
    r = jnp.asarray(checks.float_array("r", r))
    r = jnp.minimum(r.astype(checks.working_dtype(r.dtype)), _MAX_RATIO)
    heights = jnp.nan_to_num(parameters["log_gain"].astype(r.dtype))
    heights = jnp.clip(heights, -_MAX_LOG_GAIN, _MAX_LOG_GAIN)
    place = (len(heights) - 1) * r / (1 + r)
    # A sum of ramps fuses into one kernel, and its gradient needs no scatter.
    ramps = (rise * jnp.clip(place - k, 0, 1) for k, rise in enumerate(jnp.diff(heights)))
    return 1 / (1 + r * jnp.exp(sum(ramps, heights[0])))
