"""Lets `checkify` find the checks inside our primitive. This relies on a private protocol of JAX.

When checkify meets a primitive with the parameter `call_jaxpr`, it rewrites that program so that
its errors become results. Then it binds the primitive again, with the new function in `subfuns`.
"""

import functools
from typing import Any

import jax
from jax.experimental import checkify
from jax.extend.core import Primitive
from jaxtyping import Array


class CheckifiablePrimitive(Primitive):
    """A primitive that may carry a `call_jaxpr`, which checkify then runs in its place."""

    multiple_results = True

    def is_high(self, *_: Any, **__: Any) -> bool:
        return (
            False  # We never lower `call_jaxpr`, so JAX need not look for high-level types in it.
        )

    def bind(self, *operands: Array, **parameters: Any) -> list[Array]:
        if "subfuns" in parameters:
            (checkified,) = parameters["subfuns"]
            return checkified.call_wrapped(*operands)
        return super().bind(*operands, **parameters)


@functools.cache
def checkify_looks_inside() -> bool:
    """Whether this JAX keeps the protocol. If not, bad values still give NaN, but no message."""
    probe = CheckifiablePrimitive("fedjax_probe")
    probe.def_abstract_eval(lambda ok, **_: [ok])

    def check(ok: Array) -> list[Array]:
        checkify.debug_check(ok, "")
        return [ok]

    def call(ok: Array) -> list[Array]:
        return probe.bind(ok, call_jaxpr=jax.make_jaxpr(check)(ok))

    try:
        error, _ = jax.eval_shape(checkify.checkify(call), True)
    except Exception:
        return False
    return bool(jax.tree.leaves(error))
