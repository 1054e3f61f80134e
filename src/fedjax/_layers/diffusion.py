"""The diffusion layer, without Flax."""

import dataclasses

from jaxtyping import Array

from fedjax._base import checks
from fedjax._base.pytree import replaced
from fedjax._base.types import Function, Numbers, Unchecked
from fedjax._filters.problem import Problem
from fedjax._layers.learned import Learned, Parameters, for_each, unit_interval
from fedjax._layers.settings import Call, Purify, Settings, warn_of_pairing
from fedjax._models.fields import LinkWeights
from fedjax._models.model import Model
from fedjax._models.perona_malik import PeronaMalik

# Between the noise in a photograph and the gradients of unit-variance features.
_DEFAULT = PeronaMalik(0.25, coupled=False)


@dataclasses.dataclass(frozen=True)
class DiffusionLayer:
    """Everything about a `Diffusion` but its parameters."""

    settings: Settings
    # A model, a fixed array, a predictor, or None for the default model.
    diffusivity: Unchecked

    def __post_init__(self) -> None:
        if not (self.predicted or isinstance(self.diffusivity, Model | None)):
            self.__dict__.update(diffusivity=checks.float_array("diffusivity", self.diffusivity))
            checks.require_range("diffusivity", self.diffusivity, 1.0)

    @property
    def predicted(self) -> bool:
        return callable(self.diffusivity) and not isinstance(self.diffusivity, type | Model)

    @property
    def model(self) -> Unchecked:
        return _DEFAULT if self.diffusivity is None else self.diffusivity

    @property
    def learned(self) -> list[Learned]:
        """The model's numbers that are parameters."""
        has_contrast = isinstance(self.model, Model) and hasattr(self.model, "contrast")
        return (
            [Learned("contrast")] if has_contrast and "contrast" not in self.settings.frozen else []
        )

    def initial(self, features: int) -> dict[str, Numbers]:
        values = self.settings.initial(features)
        for number in self.learned:
            first = number.parameter(getattr(self.model, number.name), "Give the model another.")
            values[number.key] = for_each("contrast", first, features)
        return values

    def constant(self) -> Unchecked:
        """The diffusivity, for a module that outlives the trace in which it was built."""
        traced = [n.name for n in self.learned if checks.is_traced(getattr(self.model, n.name))]
        diffusivity = replaced(self.model, **dict.fromkeys(traced)) if traced else self.diffusivity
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
        diffusivity = call.diffusivity
        if diffusivity is None and self.predicted:
            diffusivity = _bounded(purify(self.diffusivity, lambda: problem.first_image(x)))
        elif diffusivity is None:
            diffusivity = self.current(parameters)
            if self.diffusivity is None:
                warn_of_pairing(problem, "diffusivity=PeronaMalik(0.25, coupled=True) or False")
        elif callable(diffusivity):
            diffusivity = purify(diffusivity, lambda: problem.first_image(x))
        return x, problem.modelled(diffusivity, x)

    def apply(
        self, parameters: Parameters, call: Call, features: int | None, purify: Purify
    ) -> Array:
        x, problem = self.pose(parameters, call, features, purify)
        return self.settings.run(parameters, problem, x, call)


def _bounded(predictor: Function) -> Function:
    def predict(image: Array) -> Array | Model:
        prediction = predictor(image)
        if isinstance(prediction, LinkWeights):
            return LinkWeights(unit_interval(prediction.weights))
        return prediction if isinstance(prediction, Model) else unit_interval(prediction)

    return predict
