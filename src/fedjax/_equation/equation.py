"""The equations that `_time` integrates.

Dynamics                as a problem states it; `for_backend` makes an `Equation` of it
Equation                u' = f(u, t) on one backend, which a scheme can step
├─ LinearEquation       f = A u + source, with both fixed
├─ VaryingEquation      A or the source depends on the state or on the time
└─ Rescaled             another equation, with its whole time as the span from 0 to 1
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core.arrays import largest_size
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray
from fedjax._equation.offset import Conservation
from fedjax._equation.operator import Operator


class Dynamics:
    """All that makes u change, with its arrays not yet packed. Subclasses are pytrees."""

    def for_backend(self, backend: Backend) -> tuple["LinearEquation | VaryingEquation", Packing]:
        """The equation with its arrays packed for `backend`, and the packing for the state."""
        raise NotImplementedError

    def without_offset(self, u: Array) -> tuple["Dynamics", Array | None]:
        """The dynamics that u − offset obeys, and that offset, if any. See `offset.py`."""
        return self, None

    def conservation(self) -> Conservation | None:
        """The sum that these dynamics conserve, if there is one."""
        return None


class FastestRates(NamedTuple):
    """How fast an equation acts at some state: the spectral radius of its Jacobian.

    Attributes:
        diffusion: A bound for the diffusion, the borders and any fidelity.
        total: That, plus an estimate for the user's reactions.
    """

    diffusion: Array
    total: Array


class Equation:
    """u' = f(u, t), for packed states. Subclasses are pytrees."""

    def rhs(self, u: Array, t: ArrayLike = 0.0) -> Array:
        """The right-hand side, f(u, t). Only the equations of `simulate` depend on t."""
        raise NotImplementedError

    @property
    def reads_time(self) -> bool:
        return False

    @property
    def has_reaction(self) -> bool:
        """Whether a term beside the diffusion depends on u in a way that only the user knows."""
        return False

    def reactions(self, u: Array, t: Array) -> Array:
        """Those terms' part of f(u, t), without the pulls whose rates they declare."""
        raise NotImplementedError

    def rate_estimator(self, like: Array) -> Callable[[Array, Array], FastestRates]:
        """The function from (u, t) to the rates there. What is constant is worked out only once."""
        raise NotImplementedError

    @property
    def halo(self) -> int | None:
        """`Loop.halo`, for a step that calls `rhs` once."""
        return None

    @property
    def unrolled_steps(self) -> int:
        """Loops up to this length are unrolled, so that the compiler can share their work."""
        return 0


@pytree
class LinearEquation(Equation):
    """u' = A u + source."""

    operator: Operator
    source: Array | None = None

    def rhs(self, u: Array, t: ArrayLike = 0.0) -> Array:
        return self.operator(u) if self.source is None else self.operator(u) + self.source

    @property
    def halo(self) -> int | None:
        return self.operator.halo

    @property
    def unrolled_steps(self) -> int:
        return self.operator.unrolled_steps

    def rate_estimator(self, like: Array) -> Callable[[Array, Array], FastestRates]:
        rate = largest_size(self.operator.row_rates(like))
        return lambda u, t: FastestRates(rate, rate)

    def increment(self, gain: AnyArray, u: Array) -> Array:
        """gain · f(u), with a VJP that may be quicker than that of the plain product."""
        return self.operator.times(gain, u) if self.source is None else self.rhs(u) * gain

    def with_source(self, source: Array) -> "LinearEquation":
        """This equation with a further source."""
        return LinearEquation(
            self.operator, source if self.source is None else self.source + source
        )

    def scaled(self, time: Array) -> "LinearEquation":
        """u' = time · f(u), which does in unit time what this equation does in `time`.

        So a scheme's coefficients do not depend on the time, which may be traced. The new operator
        is written to memory, ready for a loop.
        """
        source = None if self.source is None else time * self.source
        return LinearEquation(self.operator.scaled(time).materialize(), source)


class VaryingEquation(Equation):
    """u' = A(u, t) u + source(u, t)."""

    def frozen_at(self, u: Array, t: ArrayLike = 0.0) -> LinearEquation:
        """The linear equation whose operator and source are those of this state and time."""
        raise NotImplementedError

    def frozen_and_scaled(self, u: Array, time: Array) -> LinearEquation:
        """What a cycle from `u` integrates. A subclass may know a cheaper way to it."""
        return self.frozen_at(u).scaled(time)

    def rhs(self, u: Array, t: ArrayLike = 0.0) -> Array:
        frozen = self.frozen_at(u, t)
        return LinearEquation(frozen.operator.materialize(), frozen.source).rhs(u)


@pytree
class Rescaled(Equation):
    """What `equation` does in `duration`, this does from time 0 to time 1.

    Unlike `LinearEquation.scaled`, it multiplies each result and not the operator's arrays. That is
    cheaper for an operator that serves only a few steps, or that is rebuilt in each.
    """

    equation: Equation
    duration: Array

    def rhs(self, u: Array, t: ArrayLike = 0.0) -> Array:
        return self.duration * self.equation.rhs(u)


@pytree
class EquationBounds:
    """All that must be known of an equation to choose its steps. None of it is traced.

    Attributes:
        tau_max: The longest stable explicit step, 2 / ρ(A), for every state.
        linear: Whether the operator and the source are the same for every state and time.
        dtype: The type to compute in.
        has_source: Whether there is a source. A fidelity, a border and fixed pixels make one too.
        error_growth: By how much the error that the user sees can exceed that of one Chebyshev sum.
        rounds_constants: Whether A u may round to more than zero where it should vanish.
    """

    tau_max: float
    linear: bool = static()
    dtype: np.dtype = static()
    has_source: bool = static(default=False)
    error_growth: float = 1.0
    rounds_constants: bool = static(default=False)
