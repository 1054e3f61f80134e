"""The base classes of the Linen wrappers, and how they reach their parameters.

    Layer                  prints what it has learned
    SpatialModule          has `ndim` as its first field
    GridLayer              is both, and holds a `GridCore` and its parameters
    ├─ TimedGridLayer      and a learned time, and is called like `diffuse`
    └─ ModelLayer          and a model with its modules (in `_model_layer.py`)

A Linen module is a dataclass, whose fields come in the order of its bases. Users may pass them by
position, despite a warning, so that order must not change. Hence a base leaves some fields to its
subclasses.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.defaults import TWO_BY_DEFAULT
from fedjax._layers.call import Call
from fedjax._layers.grid import GridCore, checked_input
from fedjax._layers.learned import InitialParameters, LearnedNumber, Parameters
from fedjax._layers.printing import brief, has_values
from fedjax._layers.settings import as_names, with_clear_keywords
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
    return nn.unbox(module.variables.get("params", {}))


class Layer(nn.Module):
    """A module whose fields may give only the initial values of what it learns."""

    @nn.nowrap
    def __setattr__(self, name: str, value: Any) -> None:
        # Flax refuses an assignment to a bound module, but allows one to an unbound module.
        is_change = name in ("time", "fidelity") and name in vars(self)
        super().__setattr__(name, value)
        if is_change and name not in as_names(self.frozen):
            checks.warn(
                f"{name} is only the value that init starts from, so this has no effect on "
                f"variables that exist already. Call init again, or use "
                f"layer.clone({name}=..., frozen={name!r}), which ignores the learned {name}."
            )

    @nn.nowrap
    def _learned_settings(self, parameters: Parameters) -> dict[str, object]:
        """By name, the settings that the parameters stand for, which printing shows."""
        settings: dict[str, object] = {}
        if "time_logit" in parameters:
            settings["time"] = TimeSettings.from_module(self).current_time(parameters)
        if "log_contrast" in parameters:
            settings["contrast"] = LearnedNumber("contrast").value(parameters)
        return settings

    def __repr__(self) -> str:
        """Flax's text, followed by the learned values if the module is bound to any."""
        text = super().__repr__()
        try:
            variables = existing_parameters(self)
        except ValueError:  # It is not bound.
            return text
        own = {name: x for name, x in variables.items() if not isinstance(x, Mapping)}
        if not has_values(own):
            return text
        with jax.ensure_compile_time_eval():
            learned = [f"{name} = {brief(x)}" for name, x in self._learned_settings(own).items()]
        return f"{text}  # Learned: {', '.join(learned)}" if learned else text


class SpatialModule(nn.Module):
    """A module whose first field is `ndim`, where its twin in NNX takes `features` first."""

    def __new__(cls, *arguments: object, **_: object) -> Self:
        if arguments:
            checks.warn(
                f"The first argument of Linen's {cls.__name__} is ndim, the number of spatial "
                "axes, and not the number of features as in NNX: Linen reads that from the input. "
                f"Leave it out, or pass it by keyword, as ndim={arguments[0]!r}."
            )
        return super().__new__(cls)


class GridLayer(SpatialModule, Layer):
    """A layer on a grid, with a time or without. A subclass adds the field `param_dtype`."""

    ndim: int = TWO_BY_DEFAULT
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

    @with_clear_keywords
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
        """Diffuse `x`, and return an array of the same shape.

        The other arrays may leave out the batch axes or the feature axis, and are then shared along
        them.

        Args:
            x: The input, of shape (*batch, *spatial, features).
            diffusivity: A diffusivity to use for this call instead of the layer's own. Unless it is
                concrete, it must lie in [0, 1].
            time: A time to use for this call instead of the learned one. It must not exceed
                `max_time`, and must broadcast against (*batch, features).
            guide: An image in which the model looks for edges, instead of in `x`. It may have any
                number of channels.
            fixed: A boolean mask of pixels that keep their input values. Those values still diffuse
                into their neighbours.
            valid: A boolean mask that is true inside the domain. The other pixels may hold NaN,
                affect nothing, and come back unchanged.
            source: The amount that is added per unit of time, as a number or an array.
            fidelity: The rate at which the result is pulled towards `target`. It is a number or an
                array, and must not be negative.
            target: The values that `fidelity` pulls towards. By default they are the input.
            mass: The area or heat capacity of each cell, which must be positive. Diffusion then
                conserves Σ mass · u.
            max_fidelity: An upper bound on `fidelity`, as a Python number. You need it when JAX
                traces the fidelity.
            min_mass: A lower bound on `mass`, as a Python number. You need it when JAX traces the
                masses.
            derivative: How gradients are computed. `"reversed"` recomputes the steps to save
                memory. `"plain"` is JAX's own autodiff, which stores every step.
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
        core, parameters = self._layer_core(), self._parameters(x)
        problem = core.problem(parameters, call, features=None, purify=purify)
        return core.run(parameters, problem, time=time, derivative=derivative)
