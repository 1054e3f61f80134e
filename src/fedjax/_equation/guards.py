"""What becomes of a bad traced value: NaN, and under `checkify` a message."""

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.call import reported
from fedjax._core.types import Numbers


def guard(value: Array, ok: Numbers, message: str, batch_ndim: int = 0) -> Array:
    """`value`, with NaN for each sample in which `ok` fails; under checkify, `message`.

    The first `batch_ndim` axes of `ok` count the samples.
    """
    ok = jnp.asarray(ok)
    ok = jnp.all(ok, axis=tuple(range(batch_ndim, ok.ndim)))
    if ok.ndim:
        ok = ok.reshape(ok.shape + (1,) * (value.ndim - ok.ndim))
    # A product, unlike a selection, spoils the gradient too.
    return value * jnp.where(reported(ok, message), 1, jnp.nan).astype(value.dtype)
