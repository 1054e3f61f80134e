"""Lets the CPU compile a function from other code, which no transformation ever sees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from fedjax._base.autodiff import Function, partial_jvp


def specialised(portable: Function, on_cpu: Function, carry: Any, *constants: Any) -> Any:
    """`portable(carry, *constants)`, whose result is like `carry`.

    `on_cpu` gives the same values, and takes the batches of `vmap` as leading axes.
    """
    leaves, tree = jax.tree.flatten((carry, *constants))
    carried, result = jax.tree.flatten(carry)

    def flat(function: Function) -> Function:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    functions = {"portable": flat(portable), "on_cpu": flat(on_cpu), "leading": lambda *xs: xs}
    return jax.tree.unflatten(result, _call.bind(*leaves, carried=len(carried), **functions))


def _portable(*operands: Array, portable: Function, **_: Any) -> list[Array]:
    return portable(*operands)


def _on_cpu(*operands: Array, on_cpu: Function, leading: Function, **_: Any) -> list[Array]:
    return on_cpu(*leading(*operands))


def _differentiate(operands: Any, dots: Any, *, portable: Function, **_: Any) -> Any:
    return partial_jvp(portable, tuple(operands), dots)


def _transpose(cotangents: Any, *operands: Any, portable: Function, **_: Any) -> list[Any]:
    # A linear function has the same derivative everywhere, so take it at zero.
    point = [jnp.zeros_like(x.aval) if ad.is_undefined_primal(x) else x for x in operands]
    bars = jax.vjp(portable, *point)[1]([ad.instantiate_zeros(bar) for bar in cotangents])
    return [b if ad.is_undefined_primal(x) else None for x, b in zip(operands, bars, strict=True)]


def _batch(
    operands: Any, axes: Any, *, portable: Function, leading: Function, carried: int, **rest: Any
) -> Any:
    carry = jax.vmap(lambda *xs: xs[:carried], tuple(axes))(*operands)
    axes = (0,) * carried + tuple(axes[carried:])
    results = _call.bind(
        *carry,
        *operands[carried:],
        carried=carried,
        portable=jax.vmap(portable, axes),
        leading=jax.vmap(leading, axes),
        **rest,
    )
    return results, axes[:carried]


_call = Primitive("fedjax_specialised")
_call.multiple_results = True
_call.def_impl(_portable)
_call.def_abstract_eval(lambda *types, carried, **_: types[:carried])
mlir.register_lowering(_call, mlir.lower_fun(_portable))
mlir.register_lowering(_call, mlir.lower_fun(_on_cpu), platform="cpu")
ad.primitive_jvps[_call] = _differentiate
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
