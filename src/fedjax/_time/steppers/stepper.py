"""`Stepper`: all that the loop of `simulate` knows of a method."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._backend.backend import Backend
from fedjax._backend.packing import GridPacking
from fedjax._equation.equation import Equation

# What a method knows of a state before it steps from there, such as the rate of change.
Start = TypeVar("Start")
# θ: the arrays in which a gradient is taken, apart from the state. Also their cotangents.
Theta: TypeAlias = list[Array]


class Step(NamedTuple):
    """A span of time. The equation is read only in [`earliest`, `latest`], where it has no jump."""

    start: Array
    length: Array
    earliest: Array
    latest: Array

    def time_at(self, share: ArrayLike) -> Array:
        """The time after this `share` of the step. Keeping it in range changes no derivative."""
        t = self.start + share * self.length
        constant = lax.stop_gradient(t)
        return lax.stop_gradient(jnp.clip(constant, self.earliest, self.latest)) + (t - constant)


class Limits(NamedTuple):
    """The longest that the first step of a run may be, and that any step may be."""

    first: Array
    any: Array


class Attempt(NamedTuple, Generic[Start]):
    """A step that has been taken, but not yet accepted.

    Attributes:
        u: The state at its end.
        change: What was added to get `u`, before that sum was rounded.
        error: An estimate of the step's own error, for each cell.
        noise: By what factor the rounding of u shows up in that estimate.
        is_stable: Whether the method's stability has held to the end of the step.
        stages: How often the equation was evaluated.
        next_start: What the next step starts from, if this one is accepted.
        same_start: What to try again with, if it is not.
    """

    u: Array
    change: Array
    error: Array
    noise: Array
    is_stable: Array
    stages: Array
    next_start: Start
    same_start: Start


@dataclasses.dataclass(frozen=True)
class Stepper(Generic[Start]):
    """A method for u' = f(u, t) on one backend. All states are packed.

    A step of length 0 must change nothing, for that is how a sample waits for the rest of a batch.
    """

    backend: Backend
    equation: Equation
    packing: GridPacking

    # The error at the end of a run falls as this power of the steps' length.
    order: ClassVar[int]
    # Whether the first run usually meets the tolerance, and the second only confirms it.
    trusts_first_run: ClassVar[bool]
    # The sum of the steps' estimates was at least so many times the true error, in random problems.
    overestimate: ClassVar[float]

    @classmethod
    def backend_for(cls, backend: Backend) -> Backend:
        """The backend on which this method runs, given the platform's."""
        return backend

    @property
    def first_goal(self) -> float:
        """The relative error that a step of the first run may have, for a tolerance of 1e-3.

        Any value gives the same accuracy in the end. A good one spares a third run.
        """
        raise NotImplementedError

    # These three serve the run that chooses the steps, which is never differentiated.

    def starter(self, like: Array) -> Callable[[Array, Array], Start]:
        """The function from (u, t) to a `Start`. Work that all states share is done only once."""
        raise NotImplementedError

    def limits(self, start: Start, usual: Array) -> Limits:
        """How long the steps from `start` may be, in a run whose steps have the `usual` length."""
        raise NotImplementedError

    def attempt(
        self,
        u: Array,
        owed: Array | None,
        start: Start,
        step: Step,
        start_at: Callable[[Array], Start],
    ) -> Attempt[Start]:
        """One step from `u`.

        Args:
            owed: What rounding has cut from earlier steps. It is added to this one's change.
            start_at: Gives the `Start` for a state at the end of the step.
        """
        raise NotImplementedError

    # These three serve derivatives.

    def advance(self, u: Array, step: Step, stages: Array) -> Array:
        """The end of an accepted step once more, for forward mode."""
        raise NotImplementedError

    def scratch(self, like: Array, stages: int) -> Array | None:
        """Any memory that all calls of `retake` share, with room for so many stages."""
        return None

    def retake(
        self,
        rate: "Rate",
        u: Array,
        stages: Array,
        bars: "Cotangents",
        scratch: Array | None,
        pulls_back: Array,
    ) -> tuple[Array, "Cotangents", Array | None]:
        """The end of the step from `u`, or if it `pulls_back`, the cotangents before that step.

        The backward pass needs both, and they share most of their code, which so is compiled once.

        Returns:
            The end, which has no meaning if it `pulls_back`. Then `bars`, which are unchanged if it
            does not. And the `scratch`.
        """
        raise NotImplementedError


class Cotangents(NamedTuple):
    """ū at some time, and the sum θ̄ over all later steps."""

    u: Array
    theta: Theta


class Rate(NamedTuple):
    """H f(y, t) in a step of length H, as a function of θ too. `at(θ)` gives f and the step."""

    backend: Backend
    at: Callable[[Theta], tuple[Equation, Step]]
    theta: Theta

    @property
    def step(self) -> Step:
        return self.at(self.theta)[1]

    def pull_back(
        self, y: Array, share: ArrayLike, gain: ArrayLike, cotangent: Array, theta_bar: Theta
    ) -> Cotangents:
        """ȳ, and `theta_bar` plus θ̄, for gain · H f(y, t) at this `share` of the step.

        Autodiff would scale the cotangent first, and write that to memory for the stencil to read.
        Scaling the results instead costs no kernel of its own.
        """

        def rhs(theta: Theta, y: Array) -> Array:
            equation, step = self.at(theta)
            return equation.rhs(y, step.time_at(share))

        length, to_length = jax.vjp(lambda theta: self.at(theta)[1].length, self.theta)
        slope, pullback = jax.vjp(rhs, self.theta, y)
        # Unless the times are differentiated, the compiler drops this sum.
        (by_length,) = to_length(gain * jnp.sum(slope * cotangent))
        totals = [a + b if a.ndim == 0 else a for a, b in zip(theta_bar, by_length, strict=True)]
        theta_bar, y_bar = self.backend.add_pulled_back(
            pullback, cotangent, length * gain, (totals, None)
        )
        return Cotangents(y_bar, theta_bar)
