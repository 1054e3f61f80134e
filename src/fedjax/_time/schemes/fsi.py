"""Fast Semi-Iterative cycles (Hafner, Ochs, Weickert, Reißel and Grewenig 2016).

FSI is the box cycle written as a `Recurrence`. In that form every iterate approximates the solution
at some time, so the operator may be rebuilt at every step.
"""

from fedjax._equation.equation import EquationBounds
from fedjax._time.kernels import Kernel, steps_per_cycle
from fedjax._time.recurrence import Recurrence
from fedjax._time.scheme import Scheme
from fedjax._time.schemes.fed import fed_cycles


def fsi_cycles(time: float, cycles: int, kernel: Kernel, bounds: EquationBounds) -> list[Scheme]:
    """The one cycle that is repeated `cycles` times."""
    if bounds.linear:  # There is nothing to rebuild, and FED's steps read one array less.
        return fed_cycles(time, cycles, kernel, bounds)
    steps = max(steps_per_cycle(time, cycles, bounds.tau_max, "box"), 1)
    return [Recurrence.like_fed(steps, share=1 / cycles)]
