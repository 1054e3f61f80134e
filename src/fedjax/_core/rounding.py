"""Takes back the rounding that carries a value past its bound.

In bfloat16, 0.3 is 0.30078, which must not count as an excess over a bound of 0.3. Nor may it just
be let through: the steps are stable up to the bound and no further, and a cycle of n steps
amplifies a relative excess ε by about exp(2n √ε). So the value is moved onto the bound. For half
precision that happens where it enters, while its type still tells how coarsely it was rounded. The
far smaller excess that `checks.SLACK` admits is `capped` inside the compiled program.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.types import AnyArray


def is_coarse(dtype: DTypeLike) -> bool:
    """Whether this type rounds by more than `checks.SLACK` allows."""
    return jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize < 4


def product_epsilons(dtype: DTypeLike) -> tuple[float, ...]:
    """The `eps` of each type that may have rounded a matrix product in `dtype`, the finest first.

    By default an accelerator rounds the factors of a float32 product: a GPU to TF32, which has the
    digits of float16, and a TPU to bfloat16. The result is float32, so its type does not show that.
    """
    if is_coarse(dtype):
        return (float(jnp.finfo(dtype).eps),)
    if dtype == np.float32:
        return float(jnp.finfo(jnp.float16).eps), float(jnp.finfo(jnp.bfloat16).eps)
    return ()


def at_most(value: AnyArray, bound: float) -> AnyArray:
    """`value`, with `bound` wherever only rounding exceeds it. Half precision becomes float32."""
    if not is_coarse(value.dtype):
        return value
    return _snapped(value, bound, bound, _rounded(bound * checks.SLACK, value.dtype))


def at_least(value: AnyArray, bound: float) -> AnyArray:
    """`at_most` for a lower bound. A value that was rounded to zero stays there."""
    if not is_coarse(value.dtype):
        return value
    return _snapped(value, bound, _rounded(bound / checks.SLACK, value.dtype) or bound, bound)


def capped(guarded: Array, bound: ArrayLike) -> Array:
    """A value that has passed its guard, without the excess that the guard lets through."""
    bound = jnp.asarray(bound, guarded.dtype)
    return jnp.asarray(corrected(guarded, guarded > bound, bound))


def widened(value: AnyArray) -> AnyArray:
    """A half-precision `value` in float32, and in NumPy if it is concrete."""
    return (np.asarray(value) if checks.is_concrete(value) else value).astype(np.float32)


def corrected(value: AnyArray, wrong: AnyArray, right: AnyArray | float) -> AnyArray:
    """`value`, but `right` where it is `wrong`. Like rounding, this changes no derivative."""
    if isinstance(value, np.ndarray | np.generic):
        return np.where(wrong, right, value).astype(value.dtype)
    return value + lax.stop_gradient(jnp.where(wrong, right - value, 0))


def _rounded(number: float, dtype: DTypeLike) -> float:
    with np.errstate(over="ignore"):
        return float(np.asarray(number).astype(dtype))


def _snapped(value: AnyArray, bound: float, low: float, high: float) -> AnyArray:
    value = widened(value)
    if not low < high or bound > float(np.finfo(np.float32).max):
        return value
    return corrected(value, (low <= value) & (value <= high) & (value < np.inf), bound)
