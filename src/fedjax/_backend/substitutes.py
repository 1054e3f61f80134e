"""Calls whose derivatives are, on purpose, not those of the code that computes their value."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.derivatives import linear_routine
from fedjax._backend.primitive import bind
from fedjax._backend.settings import with_present_settings
from fedjax._backend.sharding import match_varying_axes
from fedjax._core.pytree import partition

Params = TypeVar("Params")


def call_with_substitute(
    function: Callable[[Array, Params], Array],
    substitute: Callable[[Array, Params], Array],
    state: Array,
    params: Params,
) -> Array:
    """`function(state, params)`, but a derivative in `params` is that of `substitute`."""
    call = jax.custom_jvp(function)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @with_present_settings
    def call_jvp(
        primals: tuple[Array, Params], tangents: tuple[Array, Params]
    ) -> tuple[Array, Array]:
        leaves = jax.tree.leaves(tangents)
        perturbed = [not isinstance(tangent, SymbolicZero) for tangent in leaves]
        x, combine = partition(primals, perturbed)
        x_tangents, _ = partition(leaves, perturbed)
        if not any(perturbed[1:]):
            return jax.jvp(lambda x: function(*combine(x)), (x,), (x_tangents,))
        _, tangent = jax.jvp(lambda x: substitute(*combine(x)), (x,), (x_tangents,))
        return call(*primals), tangent

    return call(*match_varying_axes((state, params)))


def call_as_constant(
    function: Callable[[Params, list[Array]], Array],
    out_like: Array,
    params: Params,
    arrays: list[Array],
) -> Array:
    """`function(params, arrays)`, for a value that cancels out of the final result.

    Its derivative is zero, as with `lax.stop_gradient`. Unlike that, it lets `jax.linear_transpose`
    pass: we bind it as a linear call whose transpose is zero.
    """
    types = [(array.shape, array.dtype) for array in arrays]

    def apply(_: Backend, params: Params, arrays: list[Array]) -> Array:
        return function(params, arrays)

    def zeros(_: Backend, params: Params, cotangent: Array) -> list[Array]:
        return [jnp.zeros_like(cotangent, dtype, shape) for shape, dtype in types]

    @jax.custom_jvp
    def call(out_like: Array, params: Params, arrays: list[Array]) -> Array:
        (result,) = bind(*linear_routine(apply, zeros, zeros, out_like, params, arrays))
        return result

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @with_present_settings
    def call_jvp(primals: tuple[Array, Params, list[Array]], _: object) -> tuple[Array, Array]:
        result = call(*primals)
        return result, zero_from_primal(result, symbolic_zeros=True)

    return call(*match_varying_axes((out_like, params, arrays)))
