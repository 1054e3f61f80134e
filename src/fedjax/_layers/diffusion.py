"""The diffusion layer, without Flax."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from fedjax._base import checks
from fedjax._base.pytree import replaced
from fedjax._layers.settings import Parameters, Purify, Settings, unit_interval
from fedjax._models.fields import LinkWeights
from fedjax._models.model import Model
from fedjax._models.perona_malik import PeronaMalik

# Between the noise in a photograph and the gradients of unit-variance features.
_DEFAULT = PeronaMalik(0.25, coupled=False)


@dataclasses.dataclass(frozen=True)
class Constant:
    """A pytree of concrete arrays, made hashable so that Flax takes it for configuration."""

    structure: Any
    leaves: tuple[tuple[Any, ...], ...] = dataclasses.field(repr=False)

    @classmethod
    def of(cls, tree: Any) -> "Constant":
        if checks.is_traced(tree):
            raise TypeError(
                "A layer's diffusivity cannot hold traced values. "
                "Pass it to the call instead: layer(x, diffusivity=...)."
            )
        arrays = map(np.asarray, jax.tree.leaves(tree))
        return cls(jax.tree.structure(tree), tuple((a.shape, a.dtype, a.tobytes()) for a in arrays))

    def value(self) -> Any:
        arrays = [np.frombuffer(data, dtype).reshape(shape) for shape, dtype, data in self.leaves]
        return jax.tree.unflatten(self.structure, arrays)


@dataclasses.dataclass(frozen=True)
class DiffusionLayer:
    """Everything about a `Diffusion` but its parameters and its predictor."""

    settings: Settings
    model: Constant | None  # None if there is a predictor.

    @classmethod
    def of(cls, settings: Settings, diffusivity: Any) -> "DiffusionLayer":
        diffusivity = _DEFAULT if diffusivity is None else diffusivity
        if callable(diffusivity) and not isinstance(diffusivity, type):
            return cls(settings, None)
        if not isinstance(diffusivity, Model):
            diffusivity = checks.float_array("diffusivity", diffusivity)
            checks.require_range("diffusivity", diffusivity, 1.0)
        return cls(settings, Constant.of(diffusivity))

    def _first_contrast(self) -> Any:
        return None if self.model is None else getattr(self.model.value(), "contrast", None)

    def initial(self, features: int) -> dict[str, np.ndarray]:
        return self.settings.initial(features, self._first_contrast(), features)

    def contrast(self, parameters: Parameters) -> Any:
        return self.settings.contrast_from(parameters, self._first_contrast())

    def apply(
        self, parameters: Parameters, x: Any, purify: Purify, given: Any, **options: Any
    ) -> Array:
        """Diffuse a checked `x`, with the diffusivity `given` to the call if there is one."""
        if given is not None:
            return self.settings.run(parameters, x, given, **options)
        if self.model is None:
            predictor = purify(lambda: self.settings.seen(x, options))
            return self.settings.run(parameters, x, lambda u: _bounded(predictor(u)), **options)
        model = self.model.value()
        if (contrast := self.contrast(parameters)) is not None:
            model = replaced(model, contrast=contrast)
        return self.settings.run(parameters, x, model, **options)


def _bounded(prediction: Any) -> Any:
    if isinstance(prediction, LinkWeights):
        return LinkWeights(unit_interval(prediction.weights))
    return prediction if isinstance(prediction, Model) else unit_interval(prediction)
