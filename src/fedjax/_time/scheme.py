"""A scheme is one cycle, stated as a recurrence and a table of its coefficients."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend, Loop
from fedjax._core.types import Index, Numbers
from fedjax._equation.equation import LinearEquation
from fedjax._time.checkpoint import checkpointed_loop

if TYPE_CHECKING:
    from fedjax._time.recurrence import Recurrence


class Scheme:
    """Subclasses are pytrees of numbers and of columns, which have one entry for each step.

    Time is counted in units of the whole run. A step whose entries are all zero must change
    nothing at the start of a cycle: with such steps in front, cycles of any lengths share a loop.
    """

    gain: Numbers  # The column that multiplies the right-hand side.
    # Whether the inner states approximate the solution, so that a model may read them.
    refreshes: ClassVar[bool] = False

    def start(self, backend: Backend, system: LinearEquation, u: Array) -> tuple[PyTree, PyTree]:
        """What all steps read, and the first state. A state's first array is the result."""
        raise NotImplementedError

    def step(self, backend: Backend, constants: PyTree, state: PyTree, k: Index) -> PyTree:
        raise NotImplementedError

    @property
    def steps(self) -> int:
        return self.gain.shape[-1]

    def loop(self, backend: Backend, system: LinearEquation, idle: Index) -> Loop:
        def step(constants: PyTree, state: PyTree, k: Index) -> PyTree:
            return self.step(backend, constants, state, k)

        return Loop(step, self.steps, active=(idle, self.steps), halo=system.operator.halo)

    def run(self, backend: Backend, system: LinearEquation, u: Array, idle: Index) -> Array:
        """The cycle, whose first `idle` steps are zeros."""
        loop, start = self.loop(backend, system, idle), self.start(backend, system, u)
        short = self.steps <= system.operator.unrolled_steps
        return jax.tree.leaves(loop.written_out(*start) if short else backend.loop(loop, *start))[0]

    @property
    def reversal(self) -> "Recurrence | None":
        """The form of this cycle that its gradient runs backwards, if it does."""
        return None

    def lean(
        self, backend: Backend, system: LinearEquation, u: Array, idle: Index, last: PyTree
    ) -> Array:
        """`run`, in a form whose gradient takes little memory. `last` may spare it a sweep."""
        constants, state = self.start(backend, system, u)
        loop, depth = self.loop(backend, system, idle), backend.checkpointed_steps
        odd = self.steps % depth

        def turn(state: PyTree, number: Index) -> PyTree:
            return loop.advance(constants, state, depth * number + odd, depth)

        state = loop.advance(constants, state, 0, odd)
        return jax.tree.leaves(
            checkpointed_loop(backend.threaded(turn), state, self.steps // depth)
        )[0]

    @staticmethod
    def stacked(cycles: Sequence["Scheme"], steps: int) -> "Scheme":
        """One table with a row for each of `cycles`, filled up to `steps` with zeros in front."""

        def stack(*columns: Numbers) -> Numbers:
            if np.ndim(columns[0]) == 0:
                return np.array(columns)
            return np.stack([np.pad(column, (steps - len(column), 0)) for column in columns])

        return jax.tree.map(stack, *cycles)
