"""Custom derivatives that hold under every JAX transformation.

`jax.custom_vjp` forbids forward mode. So a custom gradient enters here as the transpose of
one linear primitive, through which a `custom_jvp` sends its tangents.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Function = Callable[..., Any]


def shortcut(fast: Function, differentiable: Function) -> Function:
    """One function, computed by `fast` unless it is being differentiated."""
    function = jax.custom_jvp(fast)

    def rule(primals: Any, tangents: Any) -> Any:
        return partial_jvp(differentiable, primals, _leaves_or_none(tangents))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def with_gradient(plain: Function, forward: Function, backward: Function) -> Function:
    """`plain(state, parameters)`, whose result is like `state`, with a custom gradient.

    `forward(state, parameters)` returns that result and a memo. `backward(state, parameters,
    memo, cotangent)` returns the cotangents of the state and the parameters.
    """
    function = jax.custom_jvp(plain)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result, memo = forward(*primals)
        dots = _leaves_or_none(tangents)
        dots[0] = jnp.zeros_like(result) if dots[0] is None else dots[0]
        residuals, tree = jax.tree.flatten((primals, memo))
        held, moving = len(residuals), [dot is not None for dot in dots]

        def apply(*operands: Array) -> Array:
            primals, _ = jax.tree.unflatten(tree, operands[:held])
            given = iter(operands[held:])
            directions = [next(given) if move else None for move in moving]
            return partial_jvp(plain, primals, directions)[1]

        def transpose(cotangent: Array, *residuals: Array) -> list[Array]:
            primals, memo = jax.tree.unflatten(tree, residuals)
            bars = jax.tree.leaves(backward(*primals, memo, cotangent))
            return [bar for bar, move in zip(bars, moving, strict=True) if move]

        operands = residuals + [dot for dot in dots if dot is not None]
        return result, _linear.bind(*operands, apply=apply, transpose=transpose, held=held)

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _leaves_or_none(tangents: Any) -> list[Any]:
    return [None if isinstance(dot, SymbolicZero) else dot for dot in jax.tree.leaves(tangents)]


def partial_jvp(function: Function, primals: Any, dots: list[Any]) -> Any:
    """`jax.jvp` in those leaves of `primals` whose tangent is neither None nor a symbolic zero."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {index: dot for index, dot in enumerate(dots) if not isinstance(dot, ad.Zero | None)}

    def partial(values: dict[int, Array]) -> Any:
        return function(
            *jax.tree.unflatten(tree, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(partial, ({index: leaves[index] for index in moving},), (moving,))


# `apply(*operands)`: linear in all but the first `held`, and typed like the first of those.
_linear = Primitive("fedjax_linear")


def _evaluate(*operands: Array, apply: Function, **_: Any) -> Array:
    return apply(*operands)


def _transpose(cotangent: Any, *operands: Any, transpose: Function, held: int, **_: Any) -> Any:
    bars = transpose(ad.instantiate_zeros(cotangent), *operands[:held])
    pairs = zip(operands[held:], bars, strict=True)
    return [None] * held + [bar if ad.is_undefined_primal(x) else None for x, bar in pairs]


def _differentiate(operands: Any, dots: Any, *, apply: Function, **_: Any) -> Any:
    return partial_jvp(apply, tuple(operands), dots)


def _batch(operands: Any, axes: Any, *, apply: Function, transpose: Function, held: int) -> Any:
    # Every linear operand gets the batch axis, as its cotangent will have it.
    linear = jax.vmap(lambda *xs: xs[held:], tuple(axes))(*operands)
    apply = jax.vmap(apply, (*axes[:held], *[0] * len(linear)))
    transpose = jax.vmap(transpose, (0, *axes[:held]))
    return _linear.bind(*operands[:held], *linear, apply=apply, transpose=transpose, held=held), 0


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *types, held, **_: types[held])
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _differentiate
batching.primitive_batchers[_linear] = _batch
