"""What numerical code asks of a backend, and the portable answer."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeAlias

import jax
from jaxtyping import Array

from fedjax._backend.fusion import FusionControl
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

    def multithreaded(
        self, body: Callable[[State, Index], State]
    ) -> Callable[[State, Index], State]:
        """A loop's body, in a form that lets several threads share each of its kernels."""
        return body

    def for_costly_steps(self) -> Self:
        """The backend for loops whose steps call a user's function, and so take far longer."""
        return self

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


PORTABLE = Backend()
