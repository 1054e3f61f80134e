"""The diffusion layer, without Flax."""

import dataclasses
import functools
from collections.abc import Collection

import jax
import numpy as np

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import Numbers, Unchecked
from fedjax._layers.frozen import warn_of_array, warn_of_hidden_modules
from fedjax._layers.learned import Learned, Parameters, for_each
from fedjax._layers.modules import attributes, purified
from fedjax._layers.settings import Call, Purify, Settings, names, warn_of_pairing
from fedjax._models.custom import Model
from fedjax._models.fields import LinkWeights, Tensor
from fedjax._models.model import GridModel
from fedjax._models.perona_malik import PeronaMalik
from fedjax._problem.problem import Problem
from fedjax._space.smoothing import MAX_TRACED_SIGMA

# Between the noise in a photograph and the gradients of unit-variance features.
_DEFAULT = PeronaMalik(0.25, coupled=False)
# A learned width cannot start at 0, where its gradient is zero.
_PRESMOOTHED = PeronaMalik(0.25, presmooth=0.5, coupled=False)
_WIDTHS = "presmooth", "integration"


@dataclasses.dataclass(frozen=True)
class DiffusionLayer:
    """Everything about a `Diffusion` but its parameters."""

    settings: Settings
    # A model, a fixed array, a predictor, or None for the default model.
    diffusivity: Unchecked
    learn: str | tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.__dict__.update(learn=names(self.learn))
        if not (self.predicted or isinstance(self.diffusivity, GridModel | Model | None)):
            self.__dict__.update(diffusivity=checks.float_array("diffusivity", self.diffusivity))
            checks.require_range("diffusivity", self.diffusivity, 1.0)

    @property
    def predicted(self) -> bool:
        model = isinstance(self.diffusivity, type | GridModel | Model)
        return callable(self.diffusivity) and not model

    @property
    def model(self) -> Unchecked:
        default = _PRESMOOTHED if "presmooth" in self.learn else _DEFAULT
        return default if self.diffusivity is None else self.diffusivity

    @property
    def learned(self) -> list[Learned]:
        """The model's numbers that are parameters."""
        bounds = {}
        if isinstance(self.model, GridModel):
            widest = MAX_TRACED_SIGMA * float(np.min(self.settings.spacing))
            bounds = {"alpha": 1.0, **dict.fromkeys(_WIDTHS, widest)}
        chosen = {"contrast", *self.learn} - {*self.settings.frozen}
        return [
            Learned(name, bounds.get(name)) for name in attributes(self.model) if name in chosen
        ]

    def check(self, modules: Collection[str]) -> None:
        """Check the names once, and warn of all that the layer cannot learn beside `modules`."""
        given = attributes(self.model)
        self.settings.allow_frozen("contrast", "diffusivity", *given)
        numbers = [name for name, value in given.items() if _is_numeric(value)]
        for name in self.learn:
            if name not in numbers or name in self.settings.frozen:
                raise ValueError(
                    f"learn names {name!r}, but it can only name a number of the model that is not "
                    f"frozen. This diffusivity has {', '.join(map(repr, numbers)) or 'none'}."
                )
        given = {"diffusivity": self.diffusivity} if self.predicted else given
        for name in given.keys() - {"contrast", *modules, *self.learn, *self.settings.frozen}:
            if name in numbers and not isinstance(self.model, LinkWeights | Tensor):
                warn_of_array(name, given[name])
            else:
                warn_of_hidden_modules(name, given[name])

    def initial(self, features: int) -> dict[str, Numbers]:
        values = self.settings.initial(features)
        for number in self.learned:
            first = number.parameter(getattr(self.model, number.name), "Give the model another.")
            each = number.name == "contrast"
            values[number.key] = for_each("contrast", first, features) if each else first
        return values

    def constant(self, modules: Collection[str]) -> Unchecked:
        """The diffusivity without `modules`, to outlive the trace in which a layer was built."""
        traced = [n.name for n in self.learned if checks.is_traced(getattr(self.model, n.name))]
        changes: dict[str, object] = dict.fromkeys([*traced, *modules])
        function = attributes(self.model).get("function")
        if callable(function) and "function" not in modules:
            is_plain = jax.tree_util.all_leaves([function])
            changes["function"] = function if is_plain else functools.partial(function)
        diffusivity = replaced(self.model, **changes) if changes else self.diffusivity
        if checks.is_traced(diffusivity):
            raise TypeError(
                "What a layer's diffusivity does not learn is kept as a constant, so it cannot be "
                "traced. Pass Python or NumPy numbers, or give it to the call: "
                "layer(x, diffusivity=...)."
            )
        return diffusivity

    def current(self, parameters: Parameters) -> Unchecked:
        """The model, with the numbers that the parameters stand for."""
        numbers = {number.name: number.value(parameters) for number in self.learned}
        return replaced(self.model, **numbers) if numbers else self.model

    def contrast(self, parameters: Parameters) -> Numbers | None:
        return None if self.predicted else getattr(self.current(parameters), "contrast", None)

    def pose(
        self, parameters: Parameters, call: Call, features: int | None, purify: Purify
    ) -> tuple[Numbers, Problem]:
        x, problem = self.settings.pose(call, features)
        given = self.current(parameters) if call.diffusivity is None else call.diffusivity
        if call.diffusivity is None and self.diffusivity is None:
            warn_of_pairing(problem, "diffusivity=PeronaMalik(0.25, coupled=True) or False")
        given = purified(given, problem, x, purify, clip=call.diffusivity is None)
        return x, problem.modelled(given, x)


def _is_numeric(value: object) -> bool:
    return not isinstance(value, bool) and (
        isinstance(value, int | float) or hasattr(value, "dtype")
    )
