"""What numerical code asks of a backend, and the portable answer."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.fusion import FusionControl
from fedjax._backend.lockstep import settled
from fedjax._backend.loop import Carry, Constants, Loop, State, repeat
from fedjax._backend.packing import GridPacking
from fedjax._core.types import Index

# From some arrays to a list of arrays, as a primitive maps its operands to its results.
FlatFunction: TypeAlias = Callable[..., list[Array]]


@dataclasses.dataclass(frozen=True)
class Backend(FusionControl):
    """The portable backend: plain `lax.scan` and `jax.vmap`, which JAX can transform in every way.

    Each subclass overrides some methods with a faster way to the same values on one platform.
    """

    # How many steps a loop with checkpoints takes from one checkpoint to the next.
    steps_per_checkpoint: ClassVar[int] = 1

    def packing(self, plain: GridPacking, reach: int) -> GridPacking:
        """How a grid's arrays lie in memory here, for links up to `reach` pixels along an axis."""
        return plain

    def run_loop(
        self, loop: Loop[Constants, State], constants: Constants, carry: Carry[State]
    ) -> Carry[State]:
        """The carry after all steps of `loop`."""
        return repeat(functools.partial(loop.take_steps, constants), carry, loop.length)

    def repeat(
        self, body: Callable[[State, Index], State], state: State, count: Index, limit: int
    ) -> State:
        """`for k in range(count): state = body(state, k)`, for a traced `count` of up to `limit`.

        It must be the same for all samples of a batch; see `lockstep.py`.
        """
        first = jnp.int32(0)
        state = settled(lambda state: body(state, first), state)
        return lax.fori_loop(first, jnp.int32(count), lambda k, state: body(state, k), state)

    def repeat_pairs(
        self, step: Callable[[State, Index], State], state: State, count: Index, limit: int
    ) -> State:
        """`repeat`, for an even `count` of steps that each apply a stencil."""
        return self.repeat(step, state, count, limit)

    def multithreaded(
        self, body: Callable[[State, Index], State]
    ) -> Callable[[State, Index], State]:
        """A loop's body, in a form that lets several threads share each of its kernels."""
        return body

    def for_costly_steps(self) -> Self:
        """The backend for loops whose steps call a user's function, and so take far longer."""
        return self

    def for_one_axis(self) -> "Backend":
        """The backend for a line of cells that must stay in their plain order."""
        return _OneAxis()

    def under_vmap(self, samples: int) -> Self:
        """The backend for code that sees one sample, but runs on so many."""
        return self

    def vmap(
        self, function: FlatFunction, in_axes: Sequence[int | None], *operands: Array
    ) -> list[Array]:
        """`jax.vmap(function, in_axes)(*operands)`, where each axis is 0 or None.

        The first operands are batched, and have the shapes and types of the results.
        """
        return jax.vmap(function, tuple(in_axes))(*operands)


@dataclasses.dataclass(frozen=True)
class _OneAxis(Backend):
    """For so few cells that a kernel costs more to compile and to launch than to compute."""

    crops_before_padding: ClassVar[bool] = True

    def materialize(self, values: State) -> State:
        return values


@dataclasses.dataclass(frozen=True)
class _Transposable(Backend):
    """The portable backend, with loops of traced length that JAX can differentiate in reverse.

    Such a loop is a nest of scans that could take `limit` iterations, and skip those beyond
    `count`. Each level has checkpoints. That is slow, and serves only where our gradient cannot.
    """

    def for_one_axis(self) -> Backend:
        return self

    def repeat(
        self, body: Callable[[State, Index], State], state: State, count: Index, limit: int
    ) -> State:
        levels = max(math.ceil(math.log(limit, 40)), 1)
        width = math.ceil(limit ** (1 / levels))

        def block(level: int, state: State, first: Index) -> State:
            """The width^level iterations from `first` on."""
            if not level:
                return body(state, first)

            @functools.partial(jax.checkpoint, prevent_cse=False)
            def part(state: State, number: Index) -> State:
                start = jnp.int32(first + number * width ** (level - 1))
                inner = functools.partial(block, level - 1)
                return lax.cond(start < count, inner, lambda state, _: state, state, start)

            return repeat(part, state, width)

        return block(levels, settled(lambda state: body(state, jnp.int32(0)), state), 0)


PORTABLE, TRANSPOSABLE = Backend(), _Transposable()
