"""Calls of the primitive that have a gradient of their own, and still allow forward mode.

`jax.custom_vjp` would forbid `jvp`, `jacfwd` and `hessian`. But JAX makes a gradient in two stages:
it takes the JVP, and transposes the part that is linear in the tangents. So we write that part as
one call of our primitive, and give that call its transpose:

    jvp    runs the linear call          tangent out = J · tangents in
    grad   runs its transpose instead    cotangents in = Jᵀ · cotangent out
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from fedjax._backend.backend import PORTABLE, Backend
from fedjax._backend.primitive import bind, bind_unless_effectful, call_with_backend
from fedjax._backend.routine import Routine, flatten_call
from fedjax._backend.settings import with_present_settings
from fedjax._backend.sharding import match_varying_axes
from fedjax._core.pytree import partition

Params = TypeVar("Params")
Residuals = TypeVar("Residuals")
Constants = TypeVar("Constants")
Linear = TypeVar("Linear")
Out = TypeVar("Out")


class _Linearization(NamedTuple, Generic[Params, Residuals]):
    """The point at which a function is differentiated, and what its forward pass has saved."""

    residuals: Residuals
    primals: tuple[Array, Params]


def call_with_residuals(
    function: Callable[[Backend, Array, Params], Array],
    state: Array,
    params: Params,
    *,
    forward: Callable[[Backend, Array, Params], tuple[Array, Residuals]],
    recompute: Callable[[Backend, Array, Params, Residuals], Array],
    residuals_like: Callable[[Array, Params], Residuals],
) -> Array:
    """`function(backend, state, params)`, with a gradient that stores only the chosen residuals.

    The result has the type of `state`. As in `call_with_backend`, the backend is chosen late.

    Args:
        forward: The forward pass of a gradient: the result of `function`, and the residuals.
        recompute: `function` once more, given those residuals. Its VJP is the backward pass.
        residuals_like: From `state` and `params` to arrays with the residuals' shapes and types.
    """

    @jax.custom_jvp
    def call(state: Array, params: Params) -> Array:
        return call_with_backend(function, state, state, params)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @with_present_settings
    def call_jvp(
        primals: tuple[Array, Params], tangents: tuple[Array, Params]
    ) -> tuple[Array, Array]:
        state, _ = primals
        like = state, residuals_like(*primals)
        result, residuals = call_with_backend(forward, like, *primals)

        # We differentiate in the state, and in those leaves of `params` that have a tangent.
        state_tangent, *param_tangents = jax.tree.leaves(tangents)
        if isinstance(state_tangent, SymbolicZero):
            state_tangent = jnp.zeros_like(state)
        leaves = [state_tangent, *param_tangents]
        perturbed = [not isinstance(tangent, SymbolicZero) for tangent in leaves]
        nonzero_tangents, _ = partition(leaves, perturbed)

        def jvp(_: Backend, point: _Linearization, tangents: list[Array]) -> Array:
            x, combine = partition(point.primals, perturbed)
            return jax.jvp(lambda x: function(PORTABLE, *combine(x)), (x,), (tangents,))[1]

        def vjp_from_residuals(backend: Backend, point: _Linearization, y: Array) -> list[Array]:
            x, combine = partition(point.primals, perturbed)
            _, pullback = jax.vjp(lambda x: recompute(backend, *combine(x), point.residuals), x)
            return pullback(y)[0]

        def plain_vjp(backend: Backend, point: _Linearization, y: Array) -> list[Array]:
            x, combine = partition(point.primals, perturbed)
            _, pullback = jax.vjp(lambda x: function(backend, *combine(x)), x)
            return pullback(y)[0]

        point = _Linearization(residuals, primals)
        routine, operands = linear_routine(
            jvp, vjp_from_residuals, plain_vjp, result, point, nonzero_tangents
        )
        return result, jax.tree.unflatten(jax.tree.structure(result), bind(routine, operands))

    return call(*match_varying_axes((state, params)))


def call_linear(function: Callable[[Array, Params], Array], state: Array, params: Params) -> Array:
    """`function(state, params)`, marked as linear in `state`, for `jax.linear_transpose`.

    JAX can transpose only what it sees to be linear, and a check of the result's norm or a test for
    convergence hides that. The result is an array like `state`.
    """

    def apply(_: Backend, params: Params, state: Array) -> Array:
        return function(state, params)

    def transpose(_: Backend, params: Params, cotangent: Array) -> Array:
        # A linear function is its own derivative, at any point. So take the VJP at zero.
        pullback = jax.vjp(lambda state: function(state, params), jnp.zeros_like(cotangent))[1]
        return pullback(cotangent)[0]

    state, params = match_varying_axes((state, params))
    routine, operands = linear_routine(apply, transpose, transpose, state, params, state)
    (result,) = bind_unless_effectful(routine, operands)
    return result


def linear_routine(
    apply: Callable[[Backend, Constants, Linear], Out],
    transpose: Callable[[Backend, Constants, Out], Linear],
    differentiable_transpose: Callable[[Backend, Constants, Out], Linear],
    out_like: Out,
    constants: Constants,
    linear: Linear,
) -> tuple[Routine, list[Array]]:
    """The routine and the operands of `apply(backend, constants, linear)`.

    `transpose` is what a gradient runs. A second derivative differentiates that gradient, and takes
    `differentiable_transpose` for it, which has the same values and holds no `custom_vjp`.
    """
    routine, operands = flatten_call(apply, out_like, (constants, linear))
    to_run, _ = flatten_call(transpose, linear, (constants, out_like))
    to_differentiate, _ = flatten_call(differentiable_transpose, linear, (constants, out_like))
    both = dataclasses.replace(to_run, portable=to_differentiate.portable)
    return dataclasses.replace(routine, transpose=both), operands
