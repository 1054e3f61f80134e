"""Fast Explicit Diffusion: explicit steps of unequal lengths, u += gain[k] · f(u)."""

from typing import Self

from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry
from fedjax._core.pytree import pytree
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import EquationBounds, LinearEquation
from fedjax._time.kernels import Kernel, steps_per_cycle, unit_step_sizes
from fedjax._time.recurrence import Recurrence
from fedjax._time.reversal import ReversibleCycle, run_reversibly
from fedjax._time.scheme import Pair, Scheme

# Up to this many steps, a gradient is quicker if it stores their iterates than if it runs
# backwards.
MAX_STORED_STEPS = 5


def fed_cycles(time: float, cycles: int, kernel: Kernel, bounds: EquationBounds) -> list[Scheme]:
    """The one cycle that is repeated `cycles` times."""
    # Time 0 still takes a step, of length 0, so that its derivative in time is A u.
    steps = max(steps_per_cycle(time, cycles, bounds.tau_max, kernel), 1)
    return [Fed.with_steps(steps, share=1 / cycles, kernel=kernel)]


@pytree
class Fed(Scheme[LinearEquation, LinearEquation, Array]):
    """A FED cycle. Only its last iterate means anything, so it keeps one operator throughout.

    Attributes:
        gain: The step sizes, in Leja order.
        recurrence: The same cycle in the form that can run backwards. The binomial kernel has none,
            since it damps high frequencies beyond recovery.
    """

    gain: AnyArray
    recurrence: Recurrence | None

    @classmethod
    def with_steps(cls, steps: int, share: float, kernel: Kernel = "box") -> Self:
        """A cycle for `share` of the whole time."""
        sizes = unit_step_sizes(steps, kernel)
        recurrence = None if kernel == "binomial" else Recurrence.like_fed(steps, share, kernel)
        return cls(share * sizes / sizes.sum(), recurrence)

    def start(
        self, backend: Backend, equation: LinearEquation, u: Array
    ) -> tuple[LinearEquation, Array]:
        return equation, u

    def step(self, backend: Backend, equation: LinearEquation, u: Array, k: Index) -> Array:
        return backend.materialize(u + equation.increment(self.gain[k], u))

    @property
    def is_reversed(self) -> bool:
        return self.recurrence is not None and self.steps > MAX_STORED_STEPS

    def sweep(
        self, backend: Backend, equation: LinearEquation, u: Array, padding: Index
    ) -> tuple[Array, Pair]:
        assert self.recurrence is not None
        return self.recurrence.sweep(backend, equation, u, padding)

    def run_for_gradient(
        self,
        backend: Backend,
        equation: LinearEquation,
        u: Array,
        padding: Index,
        last: Pair | None,
    ) -> Array:
        if self.steps <= MAX_STORED_STEPS:
            # Unrolled, the operator's gradient is one sum over all steps, made in a single pass.
            loop = self.loop(backend, equation, padding)
            if backend.is_specialized:
                return loop.unrolled(equation, Carry(u)).state
            return backend.run_loop(loop, equation, Carry(u)).state
        if self.recurrence is None:
            return super().run_for_gradient(backend, equation, u, padding, last)
        cycle = ReversibleCycle(self, self.recurrence, padding, last)
        return run_reversibly(backend, equation, u, cycle)
