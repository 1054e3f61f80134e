"""Cache blocking: work on large arrays goes piece by piece, each piece through many steps."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import FlatFunction
from fedjax._backend.loop import Carry, Constants, Loop, State
from fedjax._core.types import Index

T = TypeVar("T")
# `run_pairs(constants, carry, first, stop)` takes a loop's pairs of steps from `first` to `stop`.
RunPairs: TypeAlias = Callable[[Constants, Carry[State], Index, Index], Carry[State]]

# The bytes that a block of a large image may take over all its arrays, and its steps at a time.
BLOCK_BYTES = 12 << 20
BLOCK_STEPS = 32
# The last axes of the packed arrays of a loop that has a halo.
_CHANNELS, _ROWS = -3, -2


def vmap_in_groups(
    function: FlatFunction, in_axes: Sequence[int | None], operands: Sequence[Array], largest: int
) -> list[Array]:
    """`Backend.vmap` as a loop over groups of up to `largest` samples.

    Each group goes through all of `function` before the next begins. So its arrays stay in the
    cache, and a gradient's temporary arrays exist for one group only.
    """
    pairs = list(zip(operands, in_axes, strict=True))

    def run_group(start: Index, size: int) -> list[Array]:
        if size > 1:
            group = [x if axis is None else _slice(x, start, size, 0) for x, axis in pairs]
            return jax.vmap(function, tuple(in_axes))(*group)
        # XLA's CPU kernels are slower with a leading axis of length 1 than without it.
        take = functools.partial(lax.dynamic_index_in_dim, index=start, keepdims=False)
        sample = [x if axis is None else take(x) for x, axis in pairs]
        return [result[None] for result in function(*sample)]

    return in_blocks(run_group, len(operands[0]), largest, axis=0)


def run_in_blocks(
    loop: Loop[Constants, State],
    run_pairs: RunPairs[Constants, State],
    constants: Constants,
    carry: Carry[State],
) -> Carry[State]:
    """Run a loop that has a halo on as many channels at a time as fit `BLOCK_BYTES`.

    If even one channel is too large, it is cut into strips of rows.
    """
    image = jax.tree.leaves(carry)[0]
    channels, rows = image.shape[_CHANNELS], image.shape[_ROWS]
    inputs = sum(
        x.shape[_ROWS:] == image.shape[_ROWS:] for x in jax.tree.leaves((constants, carry))
    )
    arrays = inputs + 1  # One more for the result of a step.
    rows_that_fit = BLOCK_BYTES * channels * rows // (arrays * image.nbytes)

    def run_channels(start: Index, size: int) -> Carry[State]:
        block_constants, block_carry = _slice((constants, carry), start, size, _CHANNELS)
        return _run_in_strips(loop, run_pairs, block_constants, block_carry, rows_that_fit)

    return in_blocks(run_channels, channels, max(rows_that_fit // rows, 1), _CHANNELS)


def _run_in_strips(
    loop: Loop[Constants, State],
    run_pairs: RunPairs[Constants, State],
    constants: Constants,
    carry: Carry[State],
    rows_that_fit: int,
) -> Carry[State]:
    """Pass over the image several times, and take each strip through several steps in each pass.

    Each step spoils `loop.halo` rows at both ends of a strip, since their neighbours are missing.
    So for s steps a strip is read with s · halo further rows at each end, which are then dropped.
    """
    rows, halo = jax.tree.leaves(carry)[0].shape[_ROWS], loop.halo or 1
    first, stop = loop.active_pairs
    all_pairs = loop.length // 2
    # Both overlaps together, 4 · pairs · halo rows, may fill a quarter of a strip.
    pairs = min(rows_that_fit // (16 * halo), BLOCK_STEPS // 2, all_pairs)
    if rows <= 2 * rows_that_fit or pairs < 3:  # Cutting and pasting would cost more than it saves.
        return run_pairs(constants, carry, first, stop)
    pairs = math.ceil(all_pairs / math.ceil(all_pairs / pairs))  # As many in every pass.
    overlap = (2 * pairs + 1) * halo  # One more than the steps need: summands read neighbours too.

    def run_pass(number: Index, carry: Carry[State]) -> Carry[State]:
        begin, end = first + number * pairs, jnp.minimum(first + (number + 1) * pairs, stop)

        def run_strip(top: Index, height: int) -> Carry[State]:
            start = jnp.clip(top - overlap, 0, rows - height - 2 * overlap)
            strip_constants, strip = _slice((constants, carry), start, height + 2 * overlap, _ROWS)
            return _slice(run_pairs(strip_constants, strip, begin, end), top - start, height, _ROWS)

        return in_blocks(run_strip, rows, rows_that_fit - 2 * overlap, _ROWS)

    passes = (stop - first + pairs - 1) // pairs
    return lax.fori_loop(0, passes, run_pass, carry)


def in_blocks(run: Callable[[Index, int], T], length: int, largest: int, axis: int) -> T:
    """Cover `range(length)` with blocks, and join the arrays `run(start, size)` along `axis`.

    All blocks have one size, up to `largest`, so that they share their code. For that, the last
    may overlap the one before it.
    """
    count = math.ceil(length / largest)
    size = math.ceil(length / count)
    if count == 1:
        return run(0, length)
    run_block = jax.jit(lambda start: run(start, size))  # Traced once, for its shapes and its use.

    def whole_like(block: Array) -> Array:
        shape = list(block.shape)
        shape[axis] = length
        return lax.empty(tuple(shape), block.dtype)

    def paste(number: Index, whole: T) -> T:
        start = jnp.minimum(number * size, length - size).astype(jnp.int32)
        update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
        return jax.tree.map(update, whole, run_block(start))

    block_types = run_block.eval_shape(jax.ShapeDtypeStruct((), jnp.int32))
    return lax.fori_loop(0, count, paste, jax.tree.map(whole_like, block_types))


def _slice(arrays: T, start: Index, size: int, axis: int) -> T:
    """A slice of each array along `axis`. An array that broadcasts along it stays as it is."""

    def slice_one(array: Array) -> Array:
        stays = array.ndim < -axis or array.shape[axis] in (1, size)
        return array if stays else lax.dynamic_slice_in_dim(array, start, size, axis)

    return jax.tree.map(slice_one, arrays)
