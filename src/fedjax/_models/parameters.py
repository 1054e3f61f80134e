"""Checks of the parameters that several models share, for use in `__post_init__`.

They raise on a bad concrete value. A traced value has only its shape checked here, and its range
is guarded where the model uses it.
"""

import numpy as np
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._core.types import AnyArray


def checked_contrast(contrast: ArrayLike) -> float | AnyArray:
    """`contrast` as a float or an array: one positive number, or one for each channel."""
    array = checks.float_array("contrast", contrast)
    if array.ndim > 1:
        raise ValueError(
            f"contrast has shape {array.shape}. Pass a number, or one for each channel; "
            "batch with jax.vmap."
        )
    checks.require_range("contrast", array, positive=True)
    # A Python number stays one, so that it keeps all its digits for an image in float64.
    return float(contrast) if isinstance(contrast, int | float) else array


def checked_scalar(name: str, value: ArrayLike) -> ArrayLike:
    """`value`, which must be one number and not negative.

    An array would broadcast against whichever axis a backend has packed last.
    """
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number, got shape {np.shape(value)}.")
    checks.require_range(name, value)
    return value


def checked_width(name: str, width: ArrayLike) -> ArrayLike:
    """The width of a Gaussian: a JAX array as it is, and anything else as a Python float.

    In a field declared with `static_if(is_number)`, the array is then a leaf, which can be
    learned. The float is static, so the Gaussian's kernel can be as short as that width allows.
    """
    is_from_jax = hasattr(width, "aval") or checks.is_traced(width)
    return checked_scalar(name, width) if is_from_jax else checks.number(name, width)
