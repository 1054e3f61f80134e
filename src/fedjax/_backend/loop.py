"""A loop of steps, described so that each backend can write it in its own way."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._core.types import Index

Constants = TypeVar("Constants")
State = TypeVar("State")


class Carry(NamedTuple, Generic[State]):
    """What one iteration of a `Loop` hands to the next."""

    state: State
    sums: PyTree[Array] = None  # The running sums, if the loop has `summands`.


@dataclasses.dataclass(frozen=True)
class Loop(Generic[Constants, State]):
    """`for k in range(length): state = step(constants, state, k)`, perhaps with running sums.

    Every array with a value per pixel must be among the constants or in the carry, and not in a
    closure, so that a backend can cut them all into the same blocks.

    Attributes:
        summands: `summands(constants, state, k, count)` is what the `count` latest steps, of which
            k was the last, add to the sums. `count` is 1 or 2. A state that holds the last two
            iterates can so add two steps' terms in one pass over memory.
        active: The steps outside this half-open range change nothing, so they may be skipped.
        halo: How many rows of a packed array a step reads beyond the row that it writes. None if
            the arrays must not be cut into blocks.
    """

    step: Callable[[Constants, State, Index], State]
    length: int
    summands: Callable[[Constants, State, Index, int], PyTree[Array]] | None = None
    active: tuple[Index, Index] | None = None
    halo: int | None = None

    def take_steps(
        self, constants: Constants, carry: Carry[State], first: Index, count: int = 1
    ) -> Carry[State]:
        """The carry after the `count` steps that begin with step `first`."""
        state = carry.state
        for k in range(count):
            state = self.step(constants, state, first + k)
        if self.summands is None:
            return Carry(state)
        terms = self.summands(constants, state, first + count - 1, count)
        return Carry(state, jax.tree.map(jnp.add, carry.sums, terms))

    def unrolled(self, constants: Constants, carry: Carry[State]) -> Carry[State]:
        """All steps as straight code, so that the compiler can share work between them."""
        for k in range(self.length):
            carry = self.take_steps(constants, carry, k)
        return carry

    def take_pair(self, constants: Constants, carry: Carry[State], pair: Index) -> Carry[State]:
        """The two steps of pair number `pair`. If the length is odd, step 0 is in no pair."""
        return self.take_steps(constants, carry, 2 * pair + self.length % 2, 2)

    @property
    def active_pairs(self) -> tuple[Index, Index]:
        """The half-open range of the pairs that hold an active step."""
        first, stop = self.active or (0, self.length)
        odd = self.length % 2
        # Step k is in pair (k − odd) // 2. The comparison keeps the unpaired step 0 from giving −1.
        return (first - odd + (first < odd)) // 2, (stop - odd + 1) // 2


def repeat(body: Callable[[State, Index], State], state: State, count: int) -> State:
    """`for k in range(count): state = body(state, k)`, as a `lax.scan`."""
    if count <= 1:
        return body(state, 0) if count else state

    # A counter in the carry, unlike a scanned range, needs no memory and no kernel to read it.
    def counted(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], None]:
        state, k = carry
        return (body(state, k), k + 1), None

    (state, _), _ = lax.scan(counted, (state, jnp.int32(0)), length=count)
    return state
