"""Runs a stencil's loop on one CPU: packed, without copies, in blocks that fit the cache.

Nothing here changes a value, and nothing here is ever differentiated.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._base.operator import Loop
from fedjax._base.sharding import on_one_device
from fedjax._space.packing import NEW_COMPILER, Packing

# Packing costs about two steps, and small images are quick in any layout.
MIN_PIXELS = 1024
MIN_STEPS = 3
# The bytes that a block may occupy over all its arrays, and the steps that it takes at once.
BLOCK_BYTES = 12 << 20
BLOCK_STEPS = 32


def pays_off(packing: Packing, loop: Loop, state: Array) -> bool:
    """Whether `iterate` would beat the portable loop, were the platform a CPU."""
    return (
        loop.length >= MIN_STEPS
        and packing.pixels >= max(MIN_PIXELS, 4 * packing.reach)
        and all(isinstance(size, int) for size in state.shape)  # Not symbolic, as in an export.
        and on_one_device(state)
    )


def iterate(packing: Packing, loop: Loop, stencil: Any, carry: Any, constants: Any) -> Any:
    """`Operator.iterate` for a stencil that reads packed arrays."""
    ndim = len(packing.shape)
    leading = jax.tree.leaves(carry)[0].shape[:-ndim]

    def stack(array: Array) -> Array:
        own = array.shape[-ndim:]
        shape = own if math.prod(own) == 1 else packing.shape
        return jnp.broadcast_to(array, leading + shape).reshape(-1, *shape)

    carry = _by_images(packing, loop, *jax.tree.map(stack, ((stencil, constants), carry)))
    return jax.tree.map(lambda array: array.reshape(leading + packing.shape), carry)


def _by_images(packing: Packing, loop: Loop, inputs: Any, carry: Any) -> Any:
    """Take as many images at a time as fit the cache through the whole loop."""
    arrays = jax.tree.leaves((inputs, carry))
    images = len(arrays[0])
    # One more array than is passed in, for the result of a step.
    per_pixel = (1 + sum(array.size > images for array in arrays)) * arrays[-1].dtype.itemsize
    capacity = BLOCK_BYTES // per_pixel

    def run(group: Any) -> Any:
        inputs, carry = _pack_inputs(packing, group[0]), jax.tree.map(packing.pack, group[1])
        carry = _by_strips(packing, loop, inputs, carry, capacity // packing.width)
        return jax.tree.map(packing.unpack, carry)

    groups = math.ceil(images / max(capacity // packing.pixels, 1))
    if groups == 1:
        return run((inputs, carry))
    size = math.ceil(images / groups)

    def run_group(number: Array, result: Any) -> Any:
        start = jnp.minimum(number * size, images - size)  # The last may overlap its neighbour.
        return _paste(result, run(_cut((inputs, carry), start, size, 0)), start, 0)

    return lax.fori_loop(0, groups, run_group, jax.tree.map(jnp.zeros_like, carry))


def _pack_inputs(packing: Packing, inputs: Any) -> Any:
    pack = functools.partial(jax.tree.map, packing.pack)
    if NEW_COMPILER:
        return pack(inputs)

    def never(inputs: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(pack, inputs))

    # Without the branch, the model is fused into the packing and computed one pixel at a time.
    # The sort hides from XLA that the condition always holds.
    return lax.cond(lax.sort(jnp.arange(2))[0] >= 0, pack, never, inputs)


def _by_strips(packing: Packing, loop: Loop, inputs: Any, carry: Any, capacity: int) -> Any:
    """Take each strip of a large image, with a halo, through several steps at a time."""
    pairs = loop.length // 2
    if loop.length % 2:
        carry = loop.advance(inputs[0], inputs[1], carry, 0)
    # Halos may fill a quarter of a window.
    affordable = (capacity // 8 - packing.margin) * packing.width // (2 * packing.reach)
    if packing.rows <= 2 * capacity or min(affordable, pairs) < 3:
        return _by_pairs(loop, inputs, carry, 0, pairs)
    passes = math.ceil(pairs / min(affordable, BLOCK_STEPS // 2))
    depth = math.ceil(pairs / passes)
    # One reach more than the steps need, since a tally reads neighbours too.
    halo = math.ceil((2 * depth + 1) * packing.reach / packing.width) + packing.margin
    strips = math.ceil(packing.rows / (capacity - 2 * halo))
    height = math.ceil(packing.rows / strips)
    window = height + 2 * halo

    def run_pass(number: Array, carry: Any) -> Any:
        def run_strip(strip: Array, result: Any) -> Any:
            top = jnp.minimum(strip * height, packing.rows - height)
            start = jnp.clip(top - halo, 0, packing.rows - window)
            first, last = number * depth, jnp.minimum((number + 1) * depth, pairs)
            part, block = _cut((inputs, carry), start, window, 1)
            block = _by_pairs(loop, part, block, first, last)
            return _paste(result, _cut(block, top - start, height, 1), top, 1)

        return lax.fori_loop(0, strips, run_strip, carry)

    return lax.fori_loop(0, passes, run_pass, carry)


def _by_pairs(loop: Loop, inputs: Any, carry: Any, first: Any, last: Any) -> Any:
    """Run two steps per turn, so that two buffers trade places and nothing is copied."""
    stencil, constants = inputs

    def run_pair(pair: Array, carry: Any) -> Any:
        def step(index: Array) -> Callable[[Any], Any]:
            return lambda state: loop.step(stencil, constants, state, index)

        index = 2 * pair + loop.length % 2
        # A sort, however tiny, stops XLA from compiling the loop for a single thread.
        always = lax.sort(jnp.stack([index, index + 1])) >= 0
        if (tally := loop.tally) is None:
            return step(index + 1)(_fenced(always[0], step(index), carry))
        state, totals = _fenced(always[0], step(index), carry[0]), carry[1]

        def add_terms(totals: Any) -> Any:
            return jax.tree.map(jnp.add, totals, tally(stencil, constants, state, index + 1, 2))

        totals = lax.cond(always[1], add_terms, lambda totals: totals, totals)
        # The second step overwrites what the tally reads: made to wait for it, it needs no copy.
        tallied = always[0] | (jax.tree.leaves(totals)[-1][0, 0, 0] > 0)
        return _fenced(tallied, step(index + 1), state), totals

    return lax.fori_loop(first, last, run_pair, carry)


def _fenced(always: Array, function: Callable[[Any], Any], carry: Any) -> Any:
    """`function(carry)` in a branch, across which XLA never fuses, and so never recomputes.

    Only new arrays leave the branch, since any that passed through would be copied. The branch
    that never runs returns the arrays that they replace, so that they take over their memory.
    """
    leaves, tree = jax.tree.flatten(carry)
    program = jax.make_jaxpr(function)(carry).jaxpr
    passed = dict(zip(program.invars[-len(leaves) :], leaves, strict=True))
    replaced = [leaf for variable, leaf in passed.items() if variable not in program.outvars]

    def computed() -> list[Array]:
        results = zip(program.outvars, jax.tree.leaves(function(carry)), strict=True)
        return [result for variable, result in results if variable not in passed]

    # A lone state is read with its neighbours, so it cannot be overwritten in place.
    new = iter(
        lax.cond(always, computed, lambda: replaced if len(leaves) > 1 else [jnp.zeros_like(carry)])
    )
    return jax.tree.unflatten(
        tree, [passed[v] if v in passed else next(new) for v in program.outvars]
    )


def _cut(tree: Any, start: Array, size: int, axis: int) -> Any:
    def cut(array: Array) -> Array:
        constant = array.shape[axis] == 1
        return array if constant else lax.dynamic_slice_in_dim(array, start, size, axis)

    return jax.tree.map(cut, tree)


def _paste(tree: Any, parts: Any, start: Array, axis: int) -> Any:
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, axis), tree, parts
    )
