"""What the solver in time needs of a call, on a grid or with any other operator."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._equation.equation import EquationBounds
from fedjax._time.plan import Plan

# `integrator(state, time, plan)` is the state after that time.
Integrator: TypeAlias = Callable[[Array, Array, Plan], Array]


class Problem:
    """An initial value and its equation. Subclasses are pytrees.

    `u` is the array as the user gave it. A *state* is what the loop runs on: it has the working
    type, the solver's axis order, and zeros in place of invalid values.
    """

    u: AnyArray

    @property
    def dtype(self) -> np.dtype:
        """The type to compute in."""
        return checks.working_dtype(self.u.dtype)

    @property
    def batch_ndim(self) -> int:
        """How many leading axes of a state count independent samples."""
        return 0

    def bounds(self) -> EquationBounds:
        """What the plan is made from. It can be called only outside the solver's `jit`."""
        raise NotImplementedError

    def with_tight_bounds(self) -> "Problem | None":
        """This problem with a bound from its values in place of a default one, if it has such."""
        return None

    def per_channel(self, values: AnyArray) -> AnyArray:
        """A number, or one for each channel, in a shape that broadcasts against a state."""
        raise NotImplementedError

    def initial_state(self) -> Array:
        raise NotImplementedError

    def integrator(self, initial_state: Array) -> Integrator:
        """What advances a state. The equation may refer to the initial one, as a fidelity does."""
        raise NotImplementedError

    def result(self, state: Array) -> Array:
        """`state` in the form of `u`."""
        raise NotImplementedError

    def require_finite(self, result: AnyArray) -> None:
        """Raise, with the likely causes, if a concrete result is not finite where it counts."""
        raise NotImplementedError
