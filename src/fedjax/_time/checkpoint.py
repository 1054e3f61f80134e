"""Loops whose gradient stores about 2√count carries, and recomputes the rest."""

import math

import jax
from jax import lax
from jaxtyping import PyTree

from fedjax._backend.backend import scan
from fedjax._core.types import Function, Index

# Up to here, a second level would save too little to pay for its recomputation.
_SINGLE_LEVEL = 12


def _segment_length(count: int) -> int:
    return 1 if count <= _SINGLE_LEVEL else math.ceil(math.sqrt(count))


def segment_count(count: int) -> int:
    return math.ceil(count / _segment_length(count))


def segments(body: Function, count: int) -> tuple[Function, int]:
    """The same loop as fewer and longer runs, and their number. A gradient stores one at a time."""
    length = _segment_length(count)

    def within_count(carry: PyTree, index: Index) -> PyTree:
        return lax.cond(index < count, body, lambda carry, _: carry, carry, index)

    def segment(carry: PyTree, number: Index) -> PyTree:
        step = recomputed(within_count if count % length else body)
        return scan(lambda carry, index: step(carry, number * length + index), carry, length)

    return segment if length > 1 else body, segment_count(count)


def recomputed(function: Function) -> Function:
    """`function` in a loop, of which a gradient keeps only the arguments."""
    return jax.checkpoint(function, prevent_cse=False)


def checkpointed_loop(body: Function, carry: PyTree, count: int) -> PyTree:
    """`carry = body(carry, index)` for each index below `count`."""
    segment, count = segments(body, count)
    return scan(recomputed(segment), carry, count)
