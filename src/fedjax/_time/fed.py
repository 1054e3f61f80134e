"""The FED cycle: explicit steps of different lengths, u += gain[k] · (A u + source)."""

from typing import Self

from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend
from fedjax._core.pytree import pytree
from fedjax._core.types import Index, Numbers
from fedjax._equation.equation import LinearEquation
from fedjax._time.recurrence import Recurrence
from fedjax._time.reversal import reversible
from fedjax._time.scheme import Scheme
from fedjax._time.step_sizes import Kernel, step_sizes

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

    def start(
        self, backend: Backend, system: LinearEquation, u: Array
    ) -> tuple[LinearEquation, Array]:
        return system, u

    def step(self, backend: Backend, constants: LinearEquation, state: Array, k: Index) -> Array:
        return backend.materialize(state + self.gain[k] * constants.rate(state))

    @property
    def reversal(self) -> Recurrence | None:
        return self.recurrence if self.steps > MAX_STORED_STEPS else None

    def lean(
        self, backend: Backend, system: LinearEquation, u: Array, idle: Index, last: PyTree
    ) -> Array:
        if self.reversal is not None:
            return reversible((self, self.reversal), backend, system, u, idle, last)
        if self.steps > MAX_STORED_STEPS:
            return super().lean(backend, system, u, idle, last)
        # Written out, the links' gradient is one sum over all steps, which XLA makes in one pass.
        loop = self.loop(backend, system, idle)
        return (
            loop.written_out(system, u) if backend.is_specialized else backend.loop(loop, system, u)
        )
