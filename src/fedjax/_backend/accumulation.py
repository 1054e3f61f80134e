"""Adds the results of a VJP to running totals, at a cost that follows what the function has read.

A border may read two entries of a logged series of 40,000. JAX's VJP writes their cotangents into
40,000 zeros, and adding those to the total in every stage would make a gradient's time grow as the
square of the series. So we run the VJP's program ourselves, keep such an array as a list of its few
entries, and add those to the total in place.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from fedjax._core.arrays import is_static_shape
from fedjax._core.jax_internals import interpret

T = TypeVar("T")
_LONG_SERIES = 256


class _Sparse(NamedTuple):
    """Zeros of this type, plus some entries. `add(array, values)` adds `values` at their places."""

    like: Any
    entries: tuple[tuple[Callable[[Array, Array], Array], Array], ...] = ()

    def added_to(self, total: Array, scale: Array | None = None) -> Array:
        for add, values in self.entries:
            total = add(total, _scaled(values, scale))
        return total


def add_pulled_back(
    pullback: Callable[[T], PyTree],
    cotangent: T,
    scale: Array | None,
    totals: PyTree,
    own_sum: Callable[[Array, tuple[int, ...]], Array],
) -> PyTree:
    """totals + scale · pullback(cotangent), with `own_sum(x, axes)` for the sums that it takes."""
    leaves, structure = jax.tree.flatten(totals, is_leaf=lambda x: x is None)
    if not jax.sharding.get_abstract_mesh().empty:
        # On a mesh, parts of the program may have shardings that `_rule` does not know. And in
        # `shard_map`, a result may be a sum over devices, each with a scale of its own.
        scaled = jax.tree.map(lambda x: _scaled(x, scale), cotangent)
        results, scale = jax.tree.leaves(pullback(scaled)), None
    else:
        program, rule = jax.make_jaxpr(pullback)(cotangent), functools.partial(_rule, own_sum)
        results = interpret(program, rule, _dense, *jax.tree.leaves(cotangent))

    def add(total: Array | None, result: Array | _Sparse) -> Array:
        if total is None:
            return _scaled(_dense(result), scale)
        if isinstance(result, _Sparse):
            return result.added_to(total, scale)
        return total + _scaled(result, scale)

    return jax.tree.unflatten(structure, [add(*x) for x in zip(leaves, results, strict=True)])


def _rule(
    own_sum: Callable[[Array, tuple[int, ...]], Array], operation: JaxprEqn, operands: list[Any]
) -> list[Any] | None:
    """The results of the operations that make or add sparse arrays, and of sums."""
    name, parameters, first = operation.primitive.name, operation.params, next(iter(operands), None)
    if name == "reduce_sum":
        return [own_sum(jnp.asarray(_dense(operands[0])), parameters["axes"])]
    if name == "broadcast_in_dim" and _is_literal_zero(first):
        return [_Sparse(operation.outvars[0].aval)]
    if name == "pad" and _is_literal_zero(operands[1]) and _pads_one_entry(operation):
        start = [low for low, _, _ in parameters["padding_config"]]
        entry = functools.partial(_add_slice, start), _dense(operands[0])
        return [_Sparse(operation.outvars[0].aval, (entry,))]
    if not isinstance(first, _Sparse):
        return None
    if name == "add_any" and isinstance(operands[1], _Sparse):
        return [first._replace(entries=first.entries + operands[1].entries)]
    if name == "dynamic_update_slice" and not first.entries:
        values, *start = map(_dense, operands[1:])
        return [first._replace(entries=((functools.partial(_add_slice, start), values),))]
    if name == "scatter-add":
        indices, values = map(_dense, operands[1:])

        def scatter(array: Array, values: Array) -> Array:
            numbers, mode = parameters["dimension_numbers"], parameters["mode"]
            return lax.scatter_add(array, indices, values, numbers, mode=mode)

        return [first._replace(entries=(*first.entries, (scatter, values)))]
    return None


def _pads_one_entry(operation: JaxprEqn) -> bool:
    """Whether this is the VJP of `series[i]` for a constant i, as at the ends of `jnp.interp`."""
    before, after = (getattr(x[0].aval, "shape", ()) for x in (operation.invars, operation.outvars))
    if not after or not is_static_shape(after):
        return False
    return before == (1, *after[1:]) and after[0] >= _LONG_SERIES


def _add_slice(start: Sequence[Array | int], array: Array, values: Array) -> Array:
    old = lax.dynamic_slice(array, start, values.shape, allow_negative_indices=False)
    return lax.dynamic_update_slice(array, old + values, start, allow_negative_indices=False)


def _is_literal_zero(value: Any) -> bool:
    if isinstance(value, _Sparse | jax.Array) or np.ndim(value):
        return False
    return np.asarray(value).dtype != jax.dtypes.float0 and value == 0


def _dense(value: Array | _Sparse) -> Array:
    if not isinstance(value, _Sparse):
        return value
    return value.added_to(jnp.zeros(value.like.shape, value.like.dtype))


def _scaled(values: Array, scale: Array | None) -> Array:
    return values if scale is None else scale.astype(jnp.result_type(values)) * values
