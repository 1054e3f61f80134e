"""The base classes of the Linen wrappers, and how they reach their parameters.

    GridLayer              holds a `GridCore` and its parameters
    ├─ TimedGridLayer      and a learned time, and is called like `diffuse`
    └─ ModelLayer          and a model with its modules (in `_model_layer.py`)

A Linen module is a dataclass, whose fields come in the order of its bases. Users may pass them by
position, so that order must not change. Hence a base leaves some fields to its subclasses.
"""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._layers.call import Call
from fedjax._layers.grid import GridCore, checked_input
from fedjax._layers.learned import InitialParameters, Parameters
from fedjax._layers.stepping import TimedGridCore
from fedjax._layers.timing import TimeSettings
from fedjax._models.computed import Diffusivity
from fedjax._models.fields import Field
from fedjax._time.options import Derivative
from fedjax.linen._pure import purify


def declare_parameters(
    module: nn.Module, initial: InitialParameters, dtype: DTypeLike
) -> Parameters:
    """The parameters of `module`, which `init` creates from `initial`. For a compact method."""
    return {
        name: module.param(name, lambda _key, value=value: jnp.asarray(value, dtype))
        for name, value in initial.items()
    }


def existing_parameters(module: nn.Module) -> Parameters:
    """The parameters of a bound `module`, for a method that has no input to give their shapes."""
    return module.variables.get("params", {})


class GridLayer(nn.Module):
    """A layer on a grid, with a time or without. A subclass adds the field `param_dtype`."""

    ndim: int = 2
    diffusivity: Diffusivity = None

    @nn.nowrap
    def _layer_core(self) -> GridCore:
        """The core, built from the fields."""
        raise NotImplementedError

    @nn.compact
    def _parameters(self, x: ArrayLike) -> Parameters:
        """The parameters for inputs like `x`.

        Their shapes follow from the input, so `setup` cannot declare them.
        """
        data, _ = checks.data_and_mask("x", x)
        features = checked_input(data, self.ndim, features=None).shape[-1]
        core = self._layer_core()
        core.check(modules=())  # A Linen module holds no arrays, so it sets off no warning.
        return declare_parameters(self, core.initial_parameters(features), self.param_dtype)

    def current_contrast(self) -> Array | None:
        """The contrast that the parameters stand for, if the layer has one."""
        contrast = self._layer_core().contrast(existing_parameters(self))
        return None if contrast is None else jnp.asarray(contrast)

    def current_diffusivity(
        self, x: ArrayLike, *, guide: ArrayLike | None = None, valid: ArrayLike | None = None
    ) -> Field:
        """The diffusivity for `x`, before any step: an array, `LinkWeights` or a `Tensor`."""
        call = Call(x=x, guide=guide, valid=valid)
        core, parameters = self._layer_core(), self._parameters(x)
        problem = core.problem(parameters, call, features=None, purify=purify)
        return problem.first_diffusivity()


class TimedGridLayer(GridLayer):
    """A layer on a grid that diffuses for a learned time."""

    time: ArrayLike | None = None
    max_time: float = 8.0
    frozen: str | tuple[str, ...] = ()
    dtype: DTypeLike | None = None
    param_dtype: DTypeLike = jnp.float32

    @nn.nowrap
    def _layer_core(self) -> TimedGridCore:
        raise NotImplementedError

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        return jnp.asarray(TimeSettings.from_module(self).current_time(existing_parameters(self)))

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
        """Diffuse `x`, of shape (*batch, *spatial, features), as NNX's layer does."""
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
        core, parameters = self._layer_core(), self._parameters(x)
        problem = core.problem(parameters, call, features=None, purify=purify)
        return core.run(parameters, problem, time=time, derivative=derivative)
