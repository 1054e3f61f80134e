"""Loops whose gradient stores about 2√count states, and recomputes the rest.

The loop is cut into √count segments of √count iterations. The gradient stores the state at the
start of each segment, and then, for one segment at a time, the state before each of its iterations.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
from jax import lax

from fedjax._backend.loop import State, repeat
from fedjax._core.types import Index

Body: TypeAlias = Callable[[State, Index], State]

# Up to this count, each iteration is a segment: more would save too little for its recomputation.
_MAX_UNSEGMENTED = 12


def _segment_length(count: int) -> int:
    return 1 if count <= _MAX_UNSEGMENTED else math.ceil(math.sqrt(count))


def segment_count(count: int) -> int:
    return math.ceil(count / _segment_length(count))


def by_segments(body: Body[State], count: int) -> Body[State]:
    """The body of a loop over `segment_count(count)` segments that equals `count` times `body`."""
    length = _segment_length(count)

    def unless_past_the_end(state: State, index: Index) -> State:
        return lax.cond(index < count, body, lambda state, _: state, state, index)

    def segment(state: State, number: Index) -> State:
        iteration = checkpointed(unless_past_the_end if count % length else body)
        return repeat(lambda state, k: iteration(state, number * length + k), state, length)

    return segment if length > 1 else body


def checkpointed(body: Body[State]) -> Body[State]:
    """`body`, of which a gradient stores only the arguments."""
    return jax.checkpoint(body, prevent_cse=False)  # Inside a scan, XLA cannot undo it anyway.


def repeat_with_checkpoints(body: Body[State], state: State, count: int) -> State:
    """`for k in range(count): state = body(state, k)`."""
    return repeat(checkpointed(by_segments(body, count)), state, segment_count(count))
