"""The CPU's tactics: fences against fusion, packed frames, and blocks that fit the cache.

The benchmark's `tactics` section switches each off in turn. One that gains nothing can go.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Accelerator, Backend, Loop, turn
from fedjax._backend.cpu_packing import packed
from fedjax._backend.packing import GridPacking
from fedjax._core.arrays import is_static_shape
from fedjax._core.types import Function, Index

# Below this many values, XLA's own single kernel for a whole loop is the fastest.
MIN_VALUES = 1024
# From this many values, a step is worth sharing between threads.
THREAD_VALUES = 1 << 16
# The samples of a batch run in groups of about this many bytes for each array.
GROUP_BYTES = 1 << 18
# The bytes that a block of a large image may take over all its arrays, and its steps at a time.
BLOCK_BYTES = 12 << 20
BLOCK_STEPS = 32


def cpu_for(state: Array, whole: bool) -> Backend:
    """The device for states like this one. Only one that is `whole`, not sharded, is cut up."""
    if isinstance(state.size, int) and state.size < MIN_VALUES:
        return Backend()
    return Cpu() if whole else ShardedCpu()


@dataclasses.dataclass(frozen=True)
class ShardedCpu(Accelerator):
    """The tactics that leave shapes alone."""

    checkpointed_steps: ClassVar[int] = 1

    def materialize(self, values: PyTree) -> PyTree:
        def backward(_: PyTree, cotangent: PyTree) -> tuple[PyTree]:
            return (_fenced(cotangent),)

        return self.custom_vjp(_fenced, backward)(values)

    def prevent_cse(self, values: PyTree) -> PyTree:
        return lax.optimization_barrier(values)


def _fenced(values: PyTree) -> PyTree:
    """A loop that never runs. XLA fuses across a barrier on the CPU, but not across a loop."""
    barrier = lax.optimization_barrier
    start = barrier(jnp.bool_(False)), values
    return lax.while_loop(lambda carry: carry[0], lambda c: (False, barrier(c[1])), start)[1]


@dataclasses.dataclass(frozen=True)
class Cpu(ShardedCpu):
    """All tactics."""

    def threaded(self, step: Function) -> Function:
        """XLA makes a loop one kernel for one thread, unless it holds a sort."""

        def through_sort(index: Index) -> Index:
            return lax.sort(jnp.stack([index, index + 1]))[0]

        def backward(arguments: PyTree, cotangent: PyTree) -> PyTree:
            same = through_sort(arguments[1]) == arguments[1]
            return jax.tree.map(lambda bar: same.astype(bar.dtype) * bar, cotangent), None

        def wrapped(carry: PyTree, index: Index) -> PyTree:
            size = jax.tree.leaves(carry)[0].size
            if isinstance(size, int) and size < THREAD_VALUES:
                return step(carry, index)
            carry = self.custom_vjp(lambda carry, _: carry, backward)(carry, index)
            return step(carry, through_sort(index))

        return wrapped

    def packing(self, plain: GridPacking, reach: int) -> GridPacking:
        return packed(plain, reach) if is_static_shape(plain.shape) else plain

    def map(self, function: Function, axes: Sequence[int | None], *operands: Array) -> list[Array]:
        """Take each group of samples through the whole function while it is in the cache."""
        mapped, first = jax.vmap(function, tuple(axes)), operands[0]
        if not is_static_shape(first.shape) or first.nbytes <= GROUP_BYTES:
            return mapped(*operands)
        # A gradient holds some 25 arrays for each sample of a group, so keep the group small.
        size = max(min(GROUP_BYTES * len(first) // first.nbytes, len(first) // 8), 1)

        def run(start: Index, size: int) -> list[Array]:
            def group(x: Array, axis: int | None) -> Array:
                if axis is None or size > 1:
                    return x if axis is None else _cut(x, start, size, 0)
                return lax.dynamic_index_in_dim(x, start, keepdims=False)

            parts = map(group, operands, axes)
            return mapped(*parts) if size > 1 else [x[None] for x in function(*parts)]

        return _in_blocks(run, len(first), size, 0)

    def turns(self, loop: Loop, constants: PyTree, carry: PyTree) -> PyTree:
        state = jax.tree.leaves(carry)[0]
        if loop.halo is None or not is_static_shape(state.shape):
            return _turns(loop, constants, carry, *loop.active_turns)
        # One more array than is passed in, for the result of a step.
        arrays = 1 + sum(
            x.shape[-2:] == state.shape[-2:] for x in jax.tree.leaves((constants, carry))
        )
        channels, rows = state.shape[-3:-1]
        capacity = BLOCK_BYTES * channels * rows // (arrays * state.nbytes)

        def run(start: Index, size: int) -> PyTree:
            block = _cut((constants, carry), start, size, -3)
            return _by_strips(loop, block[0], block[1], capacity)

        return _in_blocks(run, channels, max(capacity // rows, 1), -3)


def _turns(loop: Loop, constants: PyTree, carry: PyTree, first: Index, last: Index) -> PyTree:
    body = Cpu().threaded(functools.partial(turn, loop, constants))
    return lax.fori_loop(first, last, lambda number, carry: body(carry, number), carry)


def _by_strips(loop: Loop, constants: PyTree, carry: PyTree, capacity: int) -> PyTree:
    """Take each strip of a large image, with a halo, through several steps at a time."""
    rows, reach = jax.tree.leaves(carry)[0].shape[-2], loop.halo or 1
    first, last = loop.active_turns
    # Halos may fill a quarter of a strip.
    depth = min(capacity // (16 * reach), BLOCK_STEPS // 2, loop.length // 2)
    if rows <= 2 * capacity or depth < 3:
        return _turns(loop, constants, carry, first, last)
    depth = math.ceil(loop.length // 2 / math.ceil(loop.length // 2 / depth))
    halo = (2 * depth + 1) * reach  # One more than the steps need: a tally reads neighbours too.

    def run_pass(number: Index, carry: PyTree) -> PyTree:
        turns = first + number * depth, jnp.minimum(first + (number + 1) * depth, last)

        def run(top: Index, height: int) -> PyTree:
            start = jnp.clip(top - halo, 0, rows - height - 2 * halo)
            strip = _cut((constants, carry), start, height + 2 * halo, -2)
            return _cut(_turns(loop, strip[0], strip[1], *turns), top - start, height, -2)

        return _in_blocks(run, rows, capacity - 2 * halo, -2)

    return lax.fori_loop(0, (last - first + depth - 1) // depth, run_pass, carry)


def _in_blocks(run: Function, length: int, most: int, axis: int) -> PyTree:
    """Join `run(start, size)` over blocks of equal size. The last may overlap its neighbour."""
    count = math.ceil(length / most)
    size = math.ceil(length / count)
    if count == 1:
        return run(0, length)
    block = jax.jit(lambda start: run(start, size))  # Traced once, for its shapes and its use.

    def empty(part: Array) -> Array:
        shape = list(part.shape)
        shape[axis] = length
        return lax.empty(tuple(shape), part.dtype)

    def paste(number: Index, whole: PyTree) -> PyTree:
        start = jnp.minimum(number * size, length - size).astype(jnp.int32)
        update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
        return jax.tree.map(update, whole, block(start))

    whole = jax.tree.map(empty, block.eval_shape(jax.ShapeDtypeStruct((), jnp.int32)))
    return lax.fori_loop(0, count, paste, whole)


def _cut(tree: PyTree, start: Index, size: int, axis: int) -> PyTree:
    def cut(array: Array) -> Array:
        whole = array.ndim < -axis or array.shape[axis] in (1, size)
        return array if whole else lax.dynamic_slice_in_dim(array, start, size, axis)

    return jax.tree.map(cut, tree)
