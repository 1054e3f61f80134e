"""The plain way to run a loop, and the changes that suit a GPU or a TPU."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._core.types import Function, Index

if TYPE_CHECKING:
    from fedjax._backend.packing import GridPacking


class Loop(NamedTuple):
    """`state = step(constants, state, index)` for each index below `length`.

    With a `tally`, the carry is the state and some totals. `tally(constants, state, index, depth)`
    is what the `depth` latest steps, up to `index`, add to them.
    """

    step: Function
    length: int
    tally: Function | None = None
    # The indices outside this range change nothing, so a device may skip them.
    active: tuple[Index, Index] | None = None
    # How many rows a step looks beyond its own, if the arrays may be cut into blocks.
    halo: int | None = None

    @property
    def active_turns(self) -> tuple[Index, Index]:
        """The range of the turns of two steps that hold an active step."""
        (first, last), odd = self.active or (0, self.length), self.length % 2
        return (first - odd + (first < odd)) // 2, (last - odd + 1) // 2

    def advance(self, constants: PyTree, carry: PyTree, first: Index, depth: int = 1) -> PyTree:
        """`depth` steps from the index `first`, and their tally."""
        state, totals = carry if self.tally else (carry, None)
        for index in range(depth):
            state = self.step(constants, state, first + index)
        if self.tally is None:
            return state
        terms = self.tally(constants, state, first + depth - 1, depth)
        return state, jax.tree.map(jnp.add, totals, terms)

    def written_out(self, constants: PyTree, carry: PyTree) -> PyTree:
        """All steps without a loop, so that the compiler can share their work."""
        advance = functools.partial(self.advance, constants)
        return functools.reduce(advance, range(self.length), carry)


@dataclasses.dataclass(frozen=True)
class Backend:
    """No tactics: `lax.scan` and `jax.vmap`, which JAX can differentiate in every way.

    Code for a subclass is only ever run, or differentiated once in reverse.
    """

    is_specialized: ClassVar[bool] = False
    # The steps in each turn of a loop whose gradient recomputes them.
    checkpointed_steps: ClassVar[int] = 1

    def materialize(self, values: PyTree) -> PyTree:
        """`values`, written to memory once. XLA would recompute them for each neighbour."""
        return lax.optimization_barrier(values)

    def prevent_cse(self, values: PyTree) -> PyTree:
        """`values`, for a kernel that shares no work. XLA would store what kernels share."""
        return values

    def threaded(self, step: Function) -> Function:
        """A loop's `step(carry, index)`, in a form that lets threads share each of its kernels."""
        return step

    def custom_vjp(
        self, function: Function, backward: Function, forward: Function | None = None
    ) -> Function:
        """`function`, whose `backward(arguments, cotangent)` is faster than the one JAX derives.

        `forward` takes its place in a program that is differentiated.
        """
        if not self.is_specialized:
            return function
        call_with_backend = jax.custom_vjp(function)
        call_with_backend.defvjp(
            lambda *arguments: ((forward or function)(*arguments), arguments), backward
        )
        return call_with_backend

    def packing(self, plain: "GridPacking", reach: int) -> "GridPacking":
        """How a grid's arrays lie in memory here, for links up to `reach` pixels along an axis."""
        return plain

    def loop(self, loop: Loop, constants: PyTree, carry: PyTree) -> PyTree:
        """Run `loop`, and return the last carry."""
        return scan(functools.partial(loop.advance, constants), carry, loop.length)

    def map(self, function: Function, axes: Sequence[int | None], *operands: Array) -> list[Array]:
        """`jax.vmap`, for a function whose results are like its first operands."""
        return jax.vmap(function, tuple(axes))(*operands)


@dataclasses.dataclass(frozen=True)
class Accelerator(Backend):
    """Two steps per turn of the loop.

    A step reads its neighbours, so it cannot overwrite its input, and XLA copies the result
    back after each turn. With two, the buffers trade places. `make compile` counts the copies.
    """

    is_specialized: ClassVar[bool] = True
    checkpointed_steps: ClassVar[int] = 2

    def packing(self, plain: "GridPacking", reach: int) -> "GridPacking":
        """With the channels last, a TPU lays a gradient's loops out in two ways, and copies."""
        return plain.with_channels_first()

    def loop(self, loop: Loop, constants: PyTree, carry: PyTree) -> PyTree:
        odd = loop.length % 2
        carry = loop.advance(constants, carry, 0) if odd else carry
        return self.turns(loop, constants, carry)

    def turns(self, loop: Loop, constants: PyTree, carry: PyTree) -> PyTree:
        first, last = loop.active_turns
        return lax.fori_loop(first, last, lambda n, carry: turn(loop, constants, carry, n), carry)


def turn(loop: Loop, constants: PyTree, carry: PyTree, number: Index) -> PyTree:
    """Two steps. The first step of an odd count belongs to no turn."""
    return loop.advance(constants, carry, 2 * number + loop.length % 2, 2)


def scan(body: Function, carry: PyTree, count: int) -> PyTree:
    """`carry = body(carry, index)` for each index below `count`."""
    if count <= 1:
        return body(carry, 0) if count else carry

    # A counter in the carry, unlike a scanned range, needs no memory and no kernel to read it.
    def counted(pair: PyTree, _: None) -> tuple[PyTree, None]:
        return (body(*pair), pair[1] + 1), None

    return lax.scan(counted, (carry, jnp.int32(0)), length=count)[0][0]
