"""What the user asked of the time stepping."""

import dataclasses
from typing import Literal, get_args

from fedjax._core import checks
from fedjax._time.kernels import Kernel
from fedjax._time.methods import METHODS, Method

Derivative = Literal["reversed", "plain"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class StepOptions:
    """The arguments of `diffuse` and `evolve` that choose the steps, checked."""

    cycles: int = 5
    kernel: Kernel = "box"
    method: Method = "fed"
    derivative: Derivative = "reversed"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        self.__dict__.update(cycles=checks.whole_number("cycles", self.cycles, 1))
        checks.require_choice("kernel", self.kernel, get_args(Kernel))
        checks.require_choice("method", self.method, METHODS)
        checks.require_choice("derivative", self.derivative, get_args(Derivative))
        if self.method != "fed" and self.kernel != "box":
            raise ValueError(
                f"method={self.method!r} has no choice of kernel, but kernel={self.kernel!r}. "
                "Use kernel='box' or method='fed'."
            )
        if self.tolerance is not None:
            self.__dict__["tolerance"] = checks.number("tolerance", self.tolerance, positive=True)
