"""The equations that `_time` integrates: linear ones, and those whose operator reads the state."""

import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray
from fedjax._equation.offset import Conservation
from fedjax._equation.operator import Operator


class Equation:
    """u' = f(u), as a problem states it. Subclasses are pytrees.

    On a backend it becomes a `LinearEquation` or a `NonlinearEquation`, which a scheme can step.
    """

    def for_backend(self, backend: Backend) -> tuple["LinearEquation | NonlinearEquation", Packing]:
        """This equation with its arrays packed for `backend`, and the packing for the state."""
        raise NotImplementedError

    def without_offset(self, u: Array) -> tuple["Equation", Array | None]:
        """The equation that u − offset obeys, and that offset, if any. See `offset.py`."""
        return self, None

    def conservation(self) -> Conservation | None:
        """The sum that this equation conserves, if there is one."""
        return None


@pytree
class LinearEquation:
    """u' = A u + source."""

    operator: Operator
    source: Array | None = None

    def rhs(self, u: Array) -> Array:
        """The right-hand side, f(u)."""
        return self.operator(u) if self.source is None else self.operator(u) + self.source

    def increment(self, gain: AnyArray, u: Array) -> Array:
        """gain · f(u), with a VJP that may be quicker than that of the plain product."""
        return self.operator.times(gain, u) if self.source is None else self.rhs(u) * gain

    def scaled(self, time: Array) -> "LinearEquation":
        """u' = time · f(u), which does in unit time what this equation does in `time`.

        So a scheme's coefficients do not depend on the time, which may be traced. The new operator
        is written to memory, ready for a loop.
        """
        source = None if self.source is None else time * self.source
        return LinearEquation(self.operator.scaled(time).materialize(), source)


class NonlinearEquation:
    """u' = A(u) u + source(u)."""

    def frozen_at(self, u: Array) -> LinearEquation:
        """The linear equation whose operator and source are those of the state `u`."""
        raise NotImplementedError


@pytree
class NonlinearRhs(Operator):
    """v -> time · f(v), with the operator rebuilt from v at every call.

    It is the one `Operator` that is not linear. It lets a scheme that rebuilds the operator at
    every step, such as FSI, be written exactly like one that does not.
    """

    equation: NonlinearEquation
    time: Array

    def __call__(self, v: Array) -> Array:
        frozen = self.equation.frozen_at(v)
        # The operator serves one step only, so its result is cheaper to scale than its weights.
        return self.time * LinearEquation(frozen.operator.materialize(), frozen.source).rhs(v)


@pytree
class EquationBounds:
    """All that must be known of an equation to choose its steps. None of it is traced.

    Attributes:
        tau_max: The longest stable explicit step, 2 / ρ(A), for every state.
        linear: Whether the operator is the same for every state.
        dtype: The type to compute in.
        has_source: Whether there is a source. A fidelity and fixed pixels make one too.
        error_growth: By how much the error that the user sees can exceed that of one Chebyshev sum.
        rounds_constants: Whether A u may round to more than zero where it should vanish.
    """

    tau_max: float
    linear: bool = static()
    dtype: np.dtype = static()
    has_source: bool = static(default=False)
    error_growth: float = 1.0
    rounds_constants: bool = static(default=False)
