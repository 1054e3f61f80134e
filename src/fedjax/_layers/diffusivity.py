"""A layer's diffusivity, and which parts of it are learned. Nothing here depends on time.

Each attribute of a model goes one of three ways:

- A learned number, such as `contrast`, becomes a parameter of the layer.
- A Flax module, such as a `Conductance` in `function`, becomes a submodule. The wrapper finds and
  holds those, and puts them back into the model before it builds a `LearnedDiffusivity`.
- All else is a constant.
"""

import dataclasses
import functools
from collections.abc import Collection

import jax
import numpy as np
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._core.defaults import is_unstated
from fedjax._core.pytree import replaced
from fedjax._layers.grid import GridSettings, fixed_diffusivity_bound, warn_of_ambiguous_guide
from fedjax._layers.learned import InitialParameters, LearnedNumber, Parameters, per_feature
from fedjax._layers.modules import model_attributes, without_side_effects
from fedjax._layers.predictor import require_fit_to_borders
from fedjax._layers.purify import Purify
from fedjax._layers.settings import as_names
from fedjax._layers.untrained import warn_of_constant_array, warn_of_hidden_modules
from fedjax._models.computed import Diffusivity
from fedjax._models.custom import Model
from fedjax._models.fields import Harmonic, LinkWeights, Tensor
from fedjax._models.model import GridModel
from fedjax._models.perona_malik import PeronaMalik
from fedjax._problem.grid_problem import GridProblem, ProblemT

# Its contrast lies between the noise in a photograph and the gradients of unit-variance features.
_DEFAULT_MODEL = PeronaMalik(0.25, coupled=False)
# A learned width cannot start at 0, where its gradient is zero.
_PRESMOOTHED_DEFAULT_MODEL = PeronaMalik(0.25, presmooth=0.5, coupled=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LearnedDiffusivity:
    """The `diffusivity`, `learn` and `frozen` that a layer was given."""

    # A model, a fixed array, a predictor, or None for the default model.
    given: Diffusivity
    learn: str | tuple[str, ...]
    frozen: str | tuple[str, ...]
    grid: GridSettings  # Its spacing bounds the learned smoothing widths.

    def __post_init__(self) -> None:
        self.__dict__.update(learn=as_names(self.learn), frozen=as_names(self.frozen))
        is_array = not (self.is_predictor or isinstance(self.given, GridModel | Model | None))
        if is_array:
            self.__dict__.update(given=checks.float_array("diffusivity", self.given))
            checks.require_range("diffusivity", self.given)

    @property
    def is_predictor(self) -> bool:
        """Whether it is a function or module from the image to a diffusivity."""
        return callable(self.given) and not isinstance(self.given, type | GridModel | Model)

    @property
    def initial_model(self) -> Diffusivity:
        """What was given, or else the default."""
        if self.given is not None:
            return self.given
        return _PRESMOOTHED_DEFAULT_MODEL if "presmooth" in self.learn else _DEFAULT_MODEL

    @property
    def learned_numbers(self) -> list[LearnedNumber]:
        """The model's attributes that are parameters."""
        bounds = {}
        if isinstance(self.initial_model, GridModel):  # A user's `Model` has no known bounds.
            bounds = self.initial_model.upper_bounds(float(np.min(self.grid.spacing)))
        learned = {"contrast", *self.learn} - {*self.frozen}
        return [
            LearnedNumber(name, bounds.get(name))
            for name in model_attributes(self.initial_model)
            if name in learned
        ]

    @property
    def freezable(self) -> list[str]:
        """The names that `frozen` may hold on the diffusivity's account."""
        return ["contrast", "diffusivity", *model_attributes(self.initial_model)]

    def check(self, modules: Collection[str]) -> None:
        """Check `learn`, and warn of what looks trainable but is not, apart from `modules`."""
        attributes = model_attributes(self.initial_model)
        numbers = [name for name, value in attributes.items() if _is_numeric(value)]
        for name in self.learn:
            if name not in numbers or name in self.frozen:
                raise ValueError(
                    f"learn names {name!r}, but it can only name a number of the model that is not "
                    f"frozen. This diffusivity has {', '.join(map(repr, numbers)) or 'none'}."
                )
        parts = {"diffusivity": self.given} if self.is_predictor else attributes
        accounted_for = {"contrast", *modules, *self.learn, *self.frozen}
        # The array in one of these is a fixed diffusivity, which nobody expects to be trained.
        is_field = isinstance(self.initial_model, Harmonic | LinkWeights | Tensor)
        for name in parts.keys() - accounted_for:
            if name in numbers and not is_field:
                warn_of_constant_array(name, parts[name])
            else:
                warn_of_hidden_modules(name, parts[name])

    def initial_parameters(self, features: int) -> InitialParameters:
        """A contrast for each feature, and the other numbers in the shapes that the model has."""
        parameters = {}
        for number in self.learned_numbers:
            value = getattr(self.initial_model, number.name)
            parameter = number.to_parameter(value, "Give the model another.")
            if number.name == "contrast":
                parameter = per_feature("contrast", parameter, features)
            parameters[number.parameter_name] = parameter
        return parameters

    def without_tracers_and_modules(self, modules: Collection[str]) -> Diffusivity:
        """The diffusivity, for a module that outlives the trace in which it is built.

        None takes the place of the `modules`, and of the learned numbers. Those live on as
        parameters, so two layers that started from different ones have the same structure.
        """
        model = self.initial_model
        learned = [number.name for number in self.learned_numbers]
        changes: dict[str, object] = dict.fromkeys(
            [*learned, *modules] if self.given is not None else []
        )
        function = model_attributes(model).get("function")
        if callable(function) and "function" not in modules:
            # A frozen module is a pytree. In a `partial` it is as opaque as a plain function.
            is_plain = jax.tree_util.all_leaves([function])
            changes["function"] = function if is_plain else functools.partial(function)
        constant = replaced(model, **changes) if changes else self.given
        if checks.is_traced(constant):
            raise TypeError(
                "What a layer's diffusivity does not learn is kept as a constant, so it cannot be "
                "traced. Pass Python or NumPy numbers, or give it to the call: "
                "layer(x, diffusivity=...)."
            )
        return constant

    def current_model(self, parameters: Parameters) -> Diffusivity:
        """The model, with the numbers that the parameters stand for."""
        values = {number.name: number.value(parameters) for number in self.learned_numbers}
        return replaced(self.initial_model, **values) if values else self.initial_model

    def contrast(self, parameters: Parameters) -> ArrayLike | None:
        if self.is_predictor:
            return None
        return getattr(self.current_model(parameters), "contrast", None)

    def add_to(
        self,
        problem: ProblemT,
        parameters: Parameters,
        *,
        override: Diffusivity,
        purify: Purify,
    ) -> ProblemT:
        """`problem` with this diffusivity, or with the call's `override` if there is one."""
        is_own = override is None
        diffusivity = self.current_model(parameters) if is_own else override
        if is_own and self.given is None:
            warn_of_ambiguous_guide(problem, "diffusivity=PeronaMalik(0.25, coupled=True) or False")
        require_fit_to_borders(diffusivity, problem)
        # The layer is stable whatever its own weights are. A caller's function is only checked.
        pure = without_side_effects(diffusivity, problem, purify, clip_predictor=is_own)
        with fixed_diffusivity_bound():
            problem = problem.with_model(pure)
        _warn_if_coupled_by_default(diffusivity, problem)
        return problem


def _warn_if_coupled_by_default(model: Diffusivity, problem: GridProblem) -> None:
    channels = problem.image_layout.channels
    if is_unstated(getattr(model, "coupled", None)) and isinstance(channels, int) and channels > 4:
        checks.warn(
            f"This {type(model).__name__} adds up the slopes of all {channels} channels. So it "
            "sees edges everywhere, and hardly smooths, unless its contrast is several times as "
            "large. Pass coupled=False to the model, as the default layer does, to treat each "
            "channel on its own. Or pass coupled=True to keep this."
        )


def _is_numeric(value: object) -> bool:
    if isinstance(value, bool):
        return False
    return isinstance(value, int | float) or hasattr(value, "dtype")
