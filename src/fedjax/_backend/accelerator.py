"""The backend of GPUs and TPUs, on which the CPU's builds."""

import dataclasses
from typing import ClassVar

from jax import lax

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry, Constants, Loop, State
from fedjax._backend.packing import GridPacking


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

    def run_pairs(
        self, loop: Loop[Constants, State], constants: Constants, carry: Carry[State]
    ) -> Carry[State]:
        """The carry after all active pairs of steps."""
        first, stop = loop.active_pairs
        return lax.fori_loop(first, stop, lambda n, c: loop.take_pair(constants, c, n), carry)
