"""The core of `Diffusion`: a learned diffusivity on a grid, run for a learned time."""

import dataclasses
from collections.abc import Collection

from jaxtyping import ArrayLike

from fedjax._layers.call import Call
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.learned import InitialParameters, Parameters
from fedjax._layers.purify import Purify
from fedjax._layers.settings import require_freezable
from fedjax._layers.stepping import TimedGridCore
from fedjax._problem.grid_problem import GridProblem


@dataclasses.dataclass(frozen=True, kw_only=True)
class DiffusionCore(TimedGridCore):
    """Everything about a `Diffusion` but its parameters."""

    diffusivity: LearnedDiffusivity

    def check(self, modules: Collection[str]) -> None:
        require_freezable(self.timing.frozen, [*self.diffusivity.freezable, "time"])
        self.diffusivity.check(modules)

    def initial_parameters(self, features: int) -> InitialParameters:
        return {
            **self.timing.initial_parameters(features),
            **self.diffusivity.initial_parameters(features),
        }

    def contrast(self, parameters: Parameters) -> ArrayLike | None:
        return self.diffusivity.contrast(parameters)

    def problem(
        self, parameters: Parameters, call: Call, features: int | None, purify: Purify
    ) -> GridProblem:
        problem = self.grid.problem(call, features)
        return self.diffusivity.add_to(
            problem, parameters, override=call.diffusivity, purify=purify
        )
