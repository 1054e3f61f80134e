"""How an NNX layer holds a `LearnedDiffusivity`. Nothing here depends on time.

NNX does not treat a model as a module, so the layer takes it apart, and joins it on each call.
"""

from __future__ import annotations

import dataclasses
from typing import Any

from flax import nnx
from jaxtyping import PyTree

from fedjax._core.pytree import replaced
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.grid import GridSettings
from fedjax._layers.learned import Parameters
from fedjax._layers.modules import BATCH_STATISTICS_ERROR, model_attributes
from fedjax._models.computed import Diffusivity
from fedjax.nnx._constant import Constant
from fedjax.nnx._shared import GridLayer


class ModelLayer(GridLayer):
    """A layer whose diffusivity is a model, a fixed array or a predictor.

    A subclass's `__init__` sets `learn`, `frozen` and the fields of `GridSettings`. Then it calls
    `_store_diffusivity`, `_create_parameters` and `_adopt_modules`, in that order.
    """

    learn: str | tuple[str, ...]
    frozen: str | tuple[str, ...]

    def _store_diffusivity(self, learned: LearnedDiffusivity) -> None:
        """Keep a predictor as the submodule `diffusivity`, and all else as the constant `model`."""
        self.diffusivity = learned.given if learned.is_predictor else None
        if learned.is_predictor:
            self.model = None
        else:
            self.model = Constant.of(learned.without_tracers_and_modules(_model_modules(learned)))

    def _adopt_modules(self, learned: LearnedDiffusivity) -> None:
        """Make the model's modules the layer's own, under the same names, so that they are trained.

        This comes last, when all names that they could clash with are taken.
        """
        modules = _model_modules(learned)
        self._modules = tuple(modules)
        for name, module in modules.items():
            if hasattr(self, name):
                raise ValueError(
                    f"The model's module {name!r} has a name of the layer's. Rename it."
                )
            if name == "function" and nnx.state(module, nnx.BatchStat):
                raise TypeError(BATCH_STATISTICS_ERROR)
            setattr(self, name, module)

    def _assign(self, name: str, value: Any) -> Any:
        if name == "diffusivity" and not self._can_hold(value):
            raise self._needs_new_module(name)
        if name == "model" and not isinstance(value, Constant):
            raise self._needs_new_module("diffusivity")
        if name in vars(self) or name in self._modules or self._is_users_subclass:
            return super()._assign(name, value)
        learned = self._learned_diffusivity()
        for number in learned.learned_numbers:
            if name == number.name:
                raise AttributeError(number.how_to_set())
        if name in model_attributes(learned.initial_model) or name == "contrast":
            raise AttributeError(
                f"{name} is a setting of a model, and not of the layer. Build a new layer whose "
                "diffusivity is a model with that value, or give one to the call: "
                "layer(x, diffusivity=...)."
            )
        return super()._assign(name, value)

    def _can_hold(self, diffusivity: Diffusivity) -> bool:
        """Whether it can take the place of a predictor: it must need no parameters of ours."""
        if self.model is not None:
            return False
        learned = dataclasses.replace(self._learned_diffusivity(), given=diffusivity)
        return not learned.learned_numbers

    def _learned_settings(self, parameters: Parameters) -> dict[str, PyTree]:
        settings = super()._learned_settings(parameters)
        if self.model is not None:
            # Without its modules, which are printed as the layer's own.
            learned = dataclasses.replace(self._learned_diffusivity(), given=self.model.value())
            if learned.learned_numbers:
                settings["model"] = learned.current_model(parameters)
        return settings

    def _learned_diffusivity(self) -> LearnedDiffusivity:
        """The diffusivity, joined again from the attributes."""
        given = self.diffusivity if self.model is None else self.model.value()
        if self._modules:
            given = replaced(given, **{name: getattr(self, name) for name in self._modules})
        return LearnedDiffusivity(
            given=given, learn=self.learn, frozen=self.frozen, grid=GridSettings.from_module(self)
        )

    def current_model(self) -> Diffusivity:
        """The diffusivity with the numbers that the parameters stand for, as `diffuse` takes it."""
        return self._learned_diffusivity().current_model(self._parameters())


def trained_module_names(learned: LearnedDiffusivity) -> list[str]:
    """The names of the submodules that a `ModelLayer` will have, for `GridCore.check`."""
    predictor = ["diffusivity"] if isinstance(learned.given, nnx.Module) else []
    return [*_model_modules(learned), *predictor]


def _model_modules(learned: LearnedDiffusivity) -> dict[str, nnx.Module]:
    """The NNX modules among the model's attributes, unless they are frozen."""
    return {
        name: value
        for name, value in model_attributes(learned.given).items()
        if isinstance(value, nnx.Module) and name not in learned.frozen
    }
