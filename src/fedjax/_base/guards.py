"""What becomes of a bad traced value: NaN, and under `checkify` a message."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array


def guard(value: Array, ok: Any, message: str, sample_ndim: int | None = None) -> Array:
    """`value`, with NaN for each sample in which `ok` fails; under checkify, `message`.

    A sample spans the last `sample_ndim` axes of `ok`, by default all of them.
    """
    ok = jnp.asarray(ok)
    if sample_ndim is None or ok.ndim <= sample_ndim:
        ok = jnp.all(ok)
    else:
        ok = jnp.all(ok, axis=tuple(range(-sample_ndim, 0)))
        ok = ok.reshape(ok.shape + (1,) * (value.ndim - ok.ndim))
    # A product, unlike a selection, spoils the gradient too.
    return value * jnp.where(_reported(ok, message), 1, jnp.nan).astype(value.dtype)


def _reported(ok: Array, message: str) -> Array:
    def check(ok: Array) -> Array:
        checkify.debug_check(jnp.all(ok), message)
        return ok

    program = jax.make_jaxpr(check)(jax.ShapeDtypeStruct(ok.shape, bool))
    return _check.bind(ok, message=message, call_jaxpr=program)[0]


class _Check(Primitive):
    """The identity, which checkify alone takes for a call of its `call_jaxpr`.

    A bare `debug_check` declares an effect. That would keep an export from being serialised,
    and every `jit` around it off the fast dispatch path.
    """

    multiple_results = True

    def bind(self, *arguments: Any, **parameters: Any) -> Any:
        if "subfuns" in parameters:  # From checkify: the call, with its errors made explicit.
            return parameters["subfuns"][0].call_wrapped(*arguments)
        return super().bind(*arguments, **parameters)


_check = _Check("fedjax_check")
_check.def_impl(lambda ok, **_: [ok])
_check.def_abstract_eval(lambda ok, **_: [ok])
mlir.register_lowering(_check, lambda context, ok, **_: [ok])
batching.primitive_batchers[_check] = lambda oks, axes, message, **_: (
    [_reported(oks[0], message)],
    axes,
)
