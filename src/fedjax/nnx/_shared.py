"""The base classes of the NNX wrappers.

    ParameterModule        holds the parameters
    ├─ TimedModule         and a learned time
    └─ GridLayer           and a `GridCore`
       └─ ModelLayer       and a model with its modules (in `_model_layer.py`)
    TimedGridLayer         is both a `GridLayer` and a `TimedModule`, and is called like `diffuse`

An instance stores plain attributes and never its core. Users' pickles and `GraphDef`s hold those
attributes, the private ones too, so their names and contents must not change.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core.types import AnyArray
from fedjax._layers.call import Call
from fedjax._layers.grid import GridCore
from fedjax._layers.learned import Parameters
from fedjax._layers.stepping import TimedGridCore
from fedjax._layers.timing import TimeSettings
from fedjax._models.computed import Diffusivity
from fedjax._models.fields import Field
from fedjax._time.options import Derivative
from fedjax.nnx._pure import purify


class ParameterModule(nnx.Module):
    """A module whose own parameters are a flat set of named arrays."""

    def _create_parameters(self, initial: Mapping[str, AnyArray], param_dtype: DTypeLike) -> None:
        self._names = tuple(initial)
        for name, value in initial.items():
            setattr(self, name, nnx.Param(jnp.asarray(value, param_dtype)))

    def _parameters(self) -> Parameters:
        return {name: getattr(self, name)[...] for name in self._names}


class TimedModule(ParameterModule):
    """A layer with a learned time."""

    def _store_timing(self, timing: TimeSettings) -> None:
        self.time = timing.time_to_store()
        self.max_time = timing.max_time
        self.frozen = timing.frozen

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        return jnp.asarray(TimeSettings.from_module(self).current_time(self._parameters()))


class GridLayer(ParameterModule):
    """A layer on a grid, with a time or without."""

    features: int

    def _layer_core(self) -> GridCore:
        """The core, rebuilt from the attributes."""
        raise NotImplementedError

    def current_contrast(self) -> Array | None:
        """The contrast that the parameters stand for, if the layer has one."""
        contrast = self._layer_core().contrast(self._parameters())
        return None if contrast is None else jnp.asarray(contrast)

    def current_diffusivity(
        self, x: ArrayLike, *, guide: ArrayLike | None = None, valid: ArrayLike | None = None
    ) -> Field:
        """The diffusivity for `x`, before any step: an array, `LinkWeights` or a `Tensor`."""
        # A clone, so that looking does not move the state of the layer's modules on.
        core = nnx.clone(self)._layer_core()
        call = Call(x=x, guide=guide, valid=valid)
        problem = core.problem(self._parameters(), call, self.features, purify)
        return problem.first_diffusivity()


class TimedGridLayer(GridLayer, TimedModule):
    """A layer on a grid that diffuses for a learned time."""

    def _layer_core(self) -> TimedGridCore:
        raise NotImplementedError

    def _store_settings(self, core: TimedGridCore) -> None:
        """Keep each setting under the name by which `Settings.from_module` reads it back."""
        self._store_timing(core.timing)
        self.tolerance = core.steps.tolerance
        self.dtype = core.grid.dtype
        self.ndim = core.grid.ndim
        self.cycles = core.steps.cycles
        self.method = core.steps.method
        self.spacing = core.grid.spacing
        self.boundary = core.grid.boundary

    def __call__(
        self,
        x: ArrayLike,
        *,
        diffusivity: Diffusivity = None,
        time: ArrayLike | None = None,
        guide: ArrayLike | None = None,
        fixed: ArrayLike | None = None,
        valid: ArrayLike | None = None,
        source: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
        target: ArrayLike | None = None,
        mass: ArrayLike | None = None,
        max_fidelity: float | None = None,
        min_mass: float | None = None,
        derivative: Derivative = "reversed",
    ) -> Array:
        """Diffuse `x`, of shape (*batch, *spatial, features).

        The other arguments are those of `diffuse`. Their arrays may lack the batch or the features.

        Args:
            x: The input.
            diffusivity: A diffusivity in [0, 1] for this call, in place of the layer's own.
            time: A time up to `max_time` for this call, which broadcasts against
                (*batch, features).
        """
        call = Call(
            x=x,
            diffusivity=diffusivity,
            guide=guide,
            fixed=fixed,
            valid=valid,
            source=source,
            fidelity=fidelity,
            target=target,
            mass=mass,
            max_fidelity=max_fidelity,
            min_mass=min_mass,
        )
        core, parameters = self._layer_core(), self._parameters()
        problem = core.problem(parameters, call, self.features, purify)
        return core.run(parameters, problem, time=time, derivative=derivative)
