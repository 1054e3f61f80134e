"""Loops whose length depends on the data, and is the same for all samples of a batch.

Under `vmap`, JAX lets each sample leave a `while_loop` at its own time. To do so it copies the
whole carry in every iteration, and it turns each `cond` into code that takes both branches. Our
loops instead run until the last sample has finished, while the others take steps that change
nothing. Inside `shard_map` the devices keep in step too, for a loop's body may wait for them all.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from fedjax._backend.loop import State
from fedjax._backend.sharding import varying_like
from fedjax._core.arrays import stack_scalars


def largest_in_batch(value: Array) -> Array:
    """The elementwise maximum of integers over every enclosing `vmap` and `shard_map`."""
    value = _largest_in_vmap(value)
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return value
    axes = tuple(jax.typeof(value).manual_axis_type.varying)
    return lax.pmax(value, axes) if axes else value


def any_in_batch(flag: Array) -> Array:
    return largest_in_batch(flag.astype(jnp.int32)) > 0


@custom_vmap
def _largest_in_vmap(value: Array) -> Array:
    return value


@_largest_in_vmap.def_vmap
def _largest_along_axis(_size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _largest_in_vmap(value.max(0, initial=0) if is_batched[0] else value), False


def while_any(
    goes_on: Callable[[State], Array],
    body: Callable[[State, Array], tuple[State, Array]],
    state: State,
    counter: Array,
) -> tuple[State, Array]:
    """Repeat `state, counter = body(state, counter)`, until `goes_on(state)` is False throughout.

    The `counter` is for what all samples share. The state's scalars travel as one vector for each
    type, since XLA would give each of them a kernel of its own, and those take long to compile.
    """
    leaves, structure = jax.tree.flatten(state)
    groups: dict[np.dtype, list[int]] = {}
    for place, leaf in enumerate(leaves):
        if leaf.ndim == 0:
            kind = np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype
            groups.setdefault(kind, []).append(place)

    def joined(state: State) -> tuple[list[Array | None], list[Array]]:
        own = jax.tree.leaves(state)
        vectors = [stack_scalars([own[i].astype(kind) for i in at]) for kind, at in groups.items()]
        return [x if x.ndim else None for x in own], vectors

    def split(arrays: list[Array | None], vectors: list[Array]) -> State:
        own = list(arrays)
        for vector, places in zip(vectors, groups.values(), strict=True):
            for k, place in enumerate(places):
                own[place] = lax.index_in_dim(vector, k, keepdims=False).astype(leaves[place].dtype)
        return jax.tree.unflatten(structure, own)

    def turn(carry: PyTree) -> PyTree:
        state, counter = body(split(*carry[0]), carry[1])
        return joined(state), counter

    carry = settled(turn, (joined(state), counter))
    carry = lax.while_loop(lambda carry: any_in_batch(goes_on(split(*carry[0]))), turn, carry)
    return split(*carry[0]), carry[1]


def settled(body: Callable[[State], State], state: State) -> State:
    """Inside `shard_map`, `state` as a loop's carry: it varies over the axes that `body` adds."""
    while jax.sharding.get_abstract_mesh().manual_axes:
        widened = jax.tree.map(varying_like, state, jax.eval_shape(body, state))
        if jax.tree.all(jax.tree.map(lambda a, b: a is b, widened, state)):
            break
        state = widened
    return state
