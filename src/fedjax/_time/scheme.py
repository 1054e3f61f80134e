"""The base class of time schemes. An instance is one cycle: its coefficients, and its step."""

import functools
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry, Constants, Loop, State
from fedjax._core.types import AnyArray, Index
from fedjax._equation.equation import Equation
from fedjax._time.checkpoint import repeat_with_checkpoints

# Any `Equation` for a scheme that `rebuilds_operator`. The others get a `LinearEquation`.
EquationT = TypeVar("EquationT", bound=Equation)


class Pair(NamedTuple):
    """The state of a scheme that reads two iterates: the one it made last, and the one before."""

    latest: Array
    previous: Array


class Scheme(Generic[EquationT, Constants, State]):
    """One cycle of explicit steps.

    A subclass is a `@pytree` whose fields are its coefficients: single numbers, or *columns* with
    one entry for each step. It writes `start` and `step`, and gets loops, batches, sharding and a
    checkpointed gradient from here. Three rules bind it:

    - **A step applies A once.** A backend that cuts an image into strips counts on that when it
      sizes their halos. A method with several stages makes each of them a step.
    - **Time runs from 0 to 1.** The equation arrives multiplied by the user's time. So the
      coefficients of a cycle cover a `share` of 1, and a traced time changes none of them.
    - **Zero coefficients do nothing** in the steps at the start of a cycle. `Plan` pads shorter
      cycles in front with such steps, so that all cycles share one compiled loop.

    In the methods, `padding` is the number of those steps.
    """

    gain: AnyArray  # The column that multiplies the right-hand side. Every scheme declares it.

    # For a nonlinear equation: whether `equation.rhs` rebuilds the operator at every call, or keeps
    # that of the cycle's first state. Only a scheme whose every iterate is near the solution may.
    rebuilds_operator: ClassVar[bool] = False
    # Whether a cycle leaves so much of the high frequencies that they swamp its derivatives in the
    # time and the operator. A linear equation then takes those of the exact solution instead.
    distorts_derivatives: ClassVar[bool] = False

    def start(self, backend: Backend, equation: EquationT, u: Array) -> tuple[Constants, State]:
        """The arrays that all steps read, the equation among them, and the first state.

        A state is an array or a pytree of them.
        """
        raise NotImplementedError

    def step(self, backend: Backend, constants: Constants, state: State, k: Index) -> State:
        """The state after step k. Pass each new iterate through `backend.materialize`."""
        raise NotImplementedError

    def result(self, u: Array, state: State) -> Array:
        """What the cycle makes of `u`, given its last state. By default that is its first leaf."""
        return jax.tree.leaves(state)[0]

    @property
    def steps(self) -> int:
        return self.gain.shape[-1]

    def loop(self, backend: Backend, equation: EquationT, padding: Index) -> Loop[Constants, State]:
        step = functools.partial(self.step, backend)
        return Loop(step, self.steps, active=(padding, self.steps), halo=equation.halo)

    def run(self, backend: Backend, equation: EquationT, u: Array, padding: Index) -> Array:
        """`u` after this cycle."""
        loop = self.loop(backend, equation, padding)
        constants, state = self.start(backend, equation, u)
        if self.steps <= equation.unrolled_steps:
            return self.result(u, loop.unrolled(constants, Carry(state)).state)
        return self.result(u, backend.run_loop(loop, constants, Carry(state)).state)

    # The rest serves gradients. Only a scheme that can run backwards needs to override it.

    @property
    def is_reversed(self) -> bool:
        """Whether the gradient runs this cycle backwards. If so, the scheme has a `sweep`."""
        return False

    def sweep(
        self, backend: Backend, equation: EquationT, u: Array, padding: Index
    ) -> tuple[Array, Pair]:
        """The result of `run`, and the last two iterates, from which the way back starts."""
        raise NotImplementedError

    def run_for_gradient(
        self,
        backend: Backend,
        equation: EquationT,
        u: Array,
        padding: Index,
        last: Pair | None,
    ) -> Array:
        """`run`, written so that its VJP takes little memory: by default, with checkpoints.

        Args:
            last: The last two iterates, if an earlier `sweep` has saved them.
        """
        loop = self.loop(backend, equation, padding)
        constants, state = self.start(backend, equation, u)
        stride = backend.steps_per_checkpoint
        strides, left_over = divmod(self.steps, stride)

        def take_stride(carry: Carry[State], number: Index) -> Carry[State]:
            return loop.take_steps(constants, carry, stride * number + left_over, stride)

        carry = loop.take_steps(constants, Carry(state), 0, left_over)
        carry = repeat_with_checkpoints(backend.multithreaded(take_stride), carry, strides)
        return self.result(u, carry.state)
