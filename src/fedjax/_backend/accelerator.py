"""The backend of GPUs and TPUs, on which the CPU's builds."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

from jax import lax
from jaxtyping import Array

from fedjax._backend import blocking
from fedjax._backend.backend import Backend, FlatFunction
from fedjax._backend.loop import Carry, Constants, Loop, State
from fedjax._backend.packing import GridPacking
from fedjax._backend.sharding import on_one_device
from fedjax._core.arrays import is_static_shape
from fedjax._core.types import Index

# A group of samples has about this many values: some 15 for each thread that an H100 can hold.
GROUP_VALUES = 1 << 22


@dataclasses.dataclass(frozen=True)
class Accelerator(Backend):
    """Takes two steps in each iteration of a loop.

    A step reads its neighbours, so it cannot overwrite its input: it writes a second buffer, which
    XLA then copies back to where the loop keeps its carry. A second step writes there directly,
    and the copy is gone. `make compile` counts the copies.
    """

    is_specialized: ClassVar[bool] = True
    steps_per_checkpoint: ClassVar[int] = 2

    def packing(self, plain: GridPacking, reach: int) -> GridPacking:
        # With the channels last, a TPU gives a gradient's two loops different memory layouts, and
        # copies between them.
        return plain.with_channels_first()

    def run_loop(
        self, loop: Loop[Constants, State], constants: Constants, carry: Carry[State]
    ) -> Carry[State]:
        if loop.length % 2:
            carry = loop.take_steps(constants, carry, 0)
        return self.run_pairs(loop, constants, carry)

    def repeat_pairs(
        self, step: Callable[[State, Index], State], state: State, count: Index, limit: int
    ) -> State:
        def pair(state: State, number: Index) -> State:
            return step(step(state, 2 * number), 2 * number + 1)

        return self.repeat(self.multithreaded(pair), state, count // 2, limit // 2)

    def run_pairs(
        self, loop: Loop[Constants, State], constants: Constants, carry: Carry[State]
    ) -> Carry[State]:
        """The carry after all active pairs of steps."""
        first, stop = loop.active_pairs
        return lax.fori_loop(first, stop, lambda n, c: loop.take_pair(constants, c, n), carry)


@dataclasses.dataclass(frozen=True)
class OneAccelerator(Accelerator):
    """Also takes a large batch in groups, for arrays that lie whole on one device.

    A gradient's temporary arrays then exist for one group at a time.
    """

    def vmap(
        self, function: FlatFunction, in_axes: Sequence[int | None], *operands: Array
    ) -> list[Array]:
        batch = operands[0]
        if not is_static_shape(batch.shape) or batch.size < 2 * GROUP_VALUES:
            return super().vmap(function, in_axes, *operands)
        group_size = math.ceil(len(batch) / (batch.size // GROUP_VALUES))
        return self.vmap_in_groups(function, in_axes, operands, group_size)

    def vmap_in_groups(
        self,
        function: FlatFunction,
        in_axes: Sequence[int | None],
        operands: Sequence[Array],
        size: int,
    ) -> list[Array]:
        return blocking.vmap_in_groups(function, in_axes, operands, size)


@dataclasses.dataclass(frozen=True)
class OneGpu(OneAccelerator):
    """Joins the groups' results as flat rows, one for each sample.

    Otherwise XLA gives them the memory layout that the loop had, and transposes them whole
    afterwards. For a gradient's checkpoints, that doubles the memory. A TPU has no such fault.
    """

    def vmap_in_groups(
        self,
        function: FlatFunction,
        in_axes: Sequence[int | None],
        operands: Sequence[Array],
        size: int,
    ) -> list[Array]:
        def flat(*sample: Array) -> list[Array]:
            return [result.ravel() for result in function(*sample)]

        rows = super().vmap_in_groups(flat, in_axes, operands, size)
        return [row.reshape(like.shape) for row, like in zip(rows, operands, strict=False)]


def accelerator_backend(state: Array, is_gpu: bool = False) -> Backend:
    """The backend for a loop over arrays like `state`, with any batch axes."""
    if not on_one_device(state):
        return Accelerator()
    return OneGpu() if is_gpu else OneAccelerator()
