"""The registry of the time schemes that `method=` can name.

To add one, write a file in `schemes/` with a `Scheme` and a `CyclePlanner`, and add its name to
both `Method` and `METHODS` below. Every function and layer then takes it. docs/architecture.md has
a whole example, and lists the docstring and the tests that go with a scheme.
"""

from collections.abc import Callable
from typing import Literal, TypeAlias

from fedjax._equation.equation import EquationBounds
from fedjax._time.kernels import Kernel
from fedjax._time.scheme import Scheme
from fedjax._time.schemes.fed import fed_cycles
from fedjax._time.schemes.fsi import fsi_cycles
from fedjax._time.schemes.rkl2 import rkl2_cycles

# `planner(time, cycles, kernel, bounds)` returns the cycles that are stable for any time up to
# `time`: either all `cycles` of them, or a single one that is repeated so often. Their coefficients
# are NumPy's, their shares of the time add up to 1, and each has at least one step, also for time
# 0. It raises a ValueError if that takes too many steps.
# The kernel is "box" for every method but FED.
CyclePlanner: TypeAlias = Callable[[float, int, Kernel, EquationBounds], list[Scheme]]

Method = Literal["fed", "fsi", "rkl2"]
METHODS: dict[Method, CyclePlanner] = {"fed": fed_cycles, "fsi": fsi_cycles, "rkl2": rkl2_cycles}
