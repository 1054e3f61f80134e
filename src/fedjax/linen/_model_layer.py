"""How a Linen layer holds a `LearnedDiffusivity`. Nothing here depends on time.

Linen binds a module that is a field of the layer, such as a predictor, but does not look inside a
model. So the layer adopts a model's modules in `setup`, and puts the bound ones back on each call.
"""

from __future__ import annotations

import flax.linen as nn

from fedjax._core.pytree import replaced
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.grid import GridSettings
from fedjax._layers.learned import Parameters
from fedjax._layers.modules import BATCH_STATISTICS_ERROR, model_attributes
from fedjax._layers.settings import as_names
from fedjax._models.computed import Diffusivity
from fedjax.linen._shared import GridLayer, existing_parameters


class ModelLayer(GridLayer):
    """A layer whose diffusivity is a model, a fixed array or a predictor.

    A subclass adds the fields `learn` and `frozen`, and the rest of `GridSettings`.
    """

    def setup(self) -> None:
        for name, module in self._model_modules().items():
            setattr(self, name, module)

    @nn.nowrap
    def _model_modules(self) -> dict[str, nn.Module]:
        """The Linen modules among the model's attributes, unless they are frozen."""
        frozen = as_names(self.frozen)
        return {
            name: value
            for name, value in model_attributes(self.diffusivity).items()
            if isinstance(value, nn.Module) and name not in frozen
        }

    @nn.nowrap
    def _learned_diffusivity(self) -> LearnedDiffusivity:
        """The diffusivity, with its modules bound to the layer's variables."""
        bound = {name: getattr(self, name) for name in self._model_modules()}
        if "function" in bound and bound["function"].variables.get("batch_stats"):
            raise TypeError(BATCH_STATISTICS_ERROR)
        given = replaced(self.diffusivity, **bound) if bound else self.diffusivity
        return LearnedDiffusivity(
            given=given, learn=self.learn, frozen=self.frozen, grid=GridSettings.from_module(self)
        )

    @nn.nowrap
    def _learned_settings(self, parameters: Parameters) -> dict[str, object]:
        # From the fields alone: binding the model's modules would run `setup`.
        grid = GridSettings.from_module(self)
        model = LearnedDiffusivity(
            given=self.diffusivity, learn=self.learn, frozen=self.frozen, grid=grid
        )
        numbers = [x for x in model.learned_numbers if x.parameter_name in parameters]
        own = {number.name: number.value(parameters) for number in numbers}
        return {**super()._learned_settings(parameters), **own}

    def current_model(self) -> Diffusivity:
        """The diffusivity with the numbers that the parameters stand for, as `diffuse` takes it."""
        return self._learned_diffusivity().current_model(existing_parameters(self))
