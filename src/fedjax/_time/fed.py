"""The FED cycle: explicit steps of different lengths, u += gain[k] · (A u + source)."""

from typing import Self

from jaxtyping import Array

from fedjax._base.pytree import pytree
from fedjax._base.types import Index, Numbers, Tree
from fedjax._device.device import Device
from fedjax._equation.equation import System
from fedjax._time.recurrence import Recurrence
from fedjax._time.reversal import reversible
from fedjax._time.schedule import Kernel, step_sizes
from fedjax._time.scheme import Scheme

# Up to this many steps, storing their states is cheaper than running backwards.
MAX_STORED_STEPS = 5


@pytree
class Fed(Scheme):
    gain: Numbers
    recurrence: Recurrence | None  # The binomial kernel damps too hard to be undone.

    @classmethod
    def of(cls, steps: int, share: float, kernel: Kernel = "box") -> Self:
        """A cycle for `share` of the whole time, in Leja order."""
        sizes = step_sizes(steps, kernel=kernel)
        recurrence = None if kernel == "binomial" else Recurrence.of(steps, share, kernel)
        return cls(share * sizes / sizes.sum(), recurrence)

    def start(self, device: Device, system: System, u: Array) -> tuple[System, Array]:
        return system, u

    def step(self, device: Device, constants: System, state: Array, k: Index) -> Array:
        return device.stored(state + self.gain[k] * constants.rate(state))

    @property
    def reversal(self) -> Recurrence | None:
        return self.recurrence if self.steps > MAX_STORED_STEPS else None

    def lean(self, device: Device, system: System, u: Array, idle: Index, last: Tree) -> Array:
        if self.reversal is not None:
            return reversible((self, self.reversal), device, system, u, idle, last)
        if self.steps > MAX_STORED_STEPS:
            return super().lean(device, system, u, idle, last)
        # Written out, the links' gradient is one sum over all steps, which XLA makes in one pass.
        loop = self.loop(device, system, idle)
        return loop.written_out(system, u) if device.is_tuned else device.loop(loop, system, u)
