"""Steps a layer's problem on a grid through its learned time."""

import dataclasses

from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._layers.grid import GridCore
from fedjax._layers.learned import Parameters
from fedjax._layers.settings import Settings
from fedjax._layers.timing import TimeSettings
from fedjax._problem.grid_problem import GridProblem
from fedjax._solvers.transient import solve_at
from fedjax._time.methods import Method
from fedjax._time.options import Derivative, StepOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class StepSettings(Settings):
    """Those `StepOptions` that are fixed when a layer is built."""

    cycles: int = 5
    method: Method = "fed"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        self.options()  # Checks them.

    def options(self, derivative: Derivative = "reversed") -> StepOptions:
        return StepOptions(
            cycles=self.cycles, method=self.method, derivative=derivative, tolerance=self.tolerance
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class TimedGridCore(GridCore):
    """The core of a layer on a grid that diffuses for a learned time."""

    timing: TimeSettings
    steps: StepSettings

    def run(
        self,
        parameters: Parameters,
        problem: GridProblem,
        *,
        time: ArrayLike | None,
        derivative: Derivative,
    ) -> Array:
        """Diffuse `problem`, for `time`, or for the layer's own if that is None."""
        layout, steps = problem.grid.layout, self.steps
        # With RKL2, `solve_at` finds the cycles by trial, and has its own advice under `jit`.
        if steps.tolerance is not None and steps.method != "rkl2" and not problem.bounds().linear:
            raise ValueError(
                f"tolerance={steps.tolerance:g} needs a diffusivity that stays the same during the "
                "call, but this one reads the image as it diffuses. Build the layer without a "
                "tolerance, and raise cycles for more accuracy. Or keep the tolerance, and call "
                "layer(x, guide=x), which computes the diffusivity once, from the input. "
                "Changing to method='rkl2' does not help under jit."
            )
        if time is not None:
            time = layout.without_unit_pixels(checks.float_array("time", time))
        duration = self.timing.time_of_call(parameters, time, (*layout.batch, layout.channels))
        return solve_at(problem, duration, self.steps.options(derivative))
