"""What becomes of a bad traced value, which cannot raise: NaN, and under `checkify` a message."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._backend.primitive import report_to_checkify


def guard(value: Array, ok: ArrayLike, message: str, batch_ndim: int = 0) -> Array:
    """`value`, but NaN throughout each sample in which `ok` is False anywhere.

    The first `batch_ndim` axes of `ok` and of `value` count the samples.
    """
    ok = jnp.asarray(ok)
    ok = jnp.all(ok, axis=tuple(range(batch_ndim, ok.ndim)))
    if ok.ndim:
        ok = ok.reshape(ok.shape + (1,) * (value.ndim - ok.ndim))
    return guard_each(value, ok, message)


def guard_each(value: Array, ok: Array, message: str) -> Array:
    """`value`, but NaN wherever `ok` is False."""
    return guard_by_rules(value, [(ok, message)])


def guard_by_rules(value: Array, rules: Sequence[tuple[Array, str]]) -> Array:
    """`guard_each`, for several conditions that each have their message."""
    ok = functools.reduce(jnp.logical_and, [report_to_checkify(*rule) for rule in rules])
    # This is 1, or NaN where `ok` is False. A constant NaN would set off `jax.debug_nans` even
    # where it is not selected.
    factor = 1 + jnp.sqrt(ok.astype("float32") - 1)
    # A product, unlike a selection, makes the gradient NaN too.
    return value * factor.astype(value.dtype)
