"""The base classes of the NNX wrappers.

    ParameterModule        holds the parameters
    ├─ TimedModule         and a learned time
    └─ GridLayer           and a `GridCore`
       └─ ModelLayer       and a model with its modules (in `_model_layer.py`)
    TimedGridLayer         is both a `GridLayer` and a `TimedModule`, and is called like `diffuse`

An instance stores plain attributes and never its core. Users' pickles and `GraphDef`s hold those
attributes, the private ones too, so their names and contents must not change.

So most settings take effect when a user assigns to them. `_assign` deals with the others: those
that have become parameters, or have decided which parameters there are.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from fedjax._core.types import AnyArray
from fedjax._layers.call import Call
from fedjax._layers.grid import GridCore
from fedjax._layers.learned import Parameters
from fedjax._layers.printing import brief, has_values
from fedjax._layers.settings import as_names, with_clear_keywords
from fedjax._layers.stepping import TimedGridCore
from fedjax._layers.timing import TimeSettings
from fedjax._models.computed import Diffusivity
from fedjax._models.fields import Field
from fedjax._time.options import Derivative
from fedjax.nnx import _printing
from fedjax.nnx._pure import purify


class ParameterModule(nnx.Module):
    """A module whose own parameters are a flat set of named arrays."""

    # The constructor's arguments that decide which parameters there are, or how they start.
    _fixed_settings: ClassVar[tuple[str, ...]] = ("features", "frozen", "learn", "param_dtype")

    def _create_parameters(
        self, initial: Mapping[str, AnyArray | nnx.VariableMetadata], param_dtype: DTypeLike
    ) -> None:
        """Make the parameters. From here on, an assignment counts as the user's."""
        for name, value in initial.items():
            if isinstance(value, nnx.VariableMetadata):  # As from `nnx.with_partitioning`.
                array = jnp.asarray(value.raw_value, param_dtype)
                setattr(self, name, nnx.Param(dataclasses.replace(value, raw_value=array)))
            else:
                setattr(self, name, nnx.Param(jnp.asarray(value, param_dtype)))
        self._names = tuple(initial)

    def _parameters(self) -> Parameters:
        return {name: getattr(self, name)[...] for name in self._names}

    def __setattr__(self, name: str, value: Any) -> None:
        if "_names" in vars(self) and not name.startswith("_"):
            value = self._assign(name, value)
        super().__setattr__(name, value)

    def _assign(self, name: str, value: Any) -> Any:
        """Make a user's assignment take effect, or refuse it. Returns the attribute to store."""
        if name in self._fixed_settings:
            given = as_names(value) if name in ("frozen", "learn") else value
            if name in vars(self) and np.array_equal(given, vars(self)[name]):
                return given
            if name in vars(self) or not self._is_users_subclass:
                raise self._needs_new_module(name)
        return value

    @property
    def _is_users_subclass(self) -> bool:
        """If so, it may have a use of its own for a name that our class would ignore."""
        return not type(self).__module__.startswith("fedjax.")

    def _needs_new_module(self, name: str) -> AttributeError:
        kind = type(self).__name__
        return AttributeError(
            f"{name} cannot be changed, because the parameters of this {kind} were made for it. "
            f"Build a new one, with {kind}(..., {name}=...), and copy the parameters that you "
            "want to keep with nnx.update."
        )

    def _set_parameters(self, values: Mapping[str, AnyArray]) -> None:
        for name, value in values.items():
            old = getattr(self, name)[...]
            # Added to zeros, the new value gets the old one's sharding.
            getattr(self, name)[...] = jnp.zeros_like(old) + jnp.broadcast_to(
                jnp.asarray(value, old.dtype), old.shape
            )

    def _learned_settings(self, parameters: Parameters) -> dict[str, PyTree]:
        """By name, the settings that the parameters stand for, which printing shows."""
        return {}

    def _printed_settings(self) -> dict[str, _printing.Text]:
        parameters = {name: getattr(self, name).get_value() for name in self._names}
        if not has_values(parameters):
            # The module is abstract or traced. Zeros serve to find out which settings are learned.
            zeros = {name: np.zeros((), np.float32) for name in parameters}
            return dict.fromkeys(self._learned_settings(zeros), _printing.Text("<learned>"))  # type: ignore[arg-type]
        with jax.ensure_compile_time_eval():
            settings = self._learned_settings(parameters)
        return {name: _printing.Text(brief(value)) for name, value in settings.items()}

    def __nnx_repr__(self) -> Iterator[Any]:
        yield from _printing.with_values(super().__nnx_repr__(), self._printed_settings())

    def __treescope_repr__(self, path: Any, subtree_renderer: Any) -> Any:
        shown = _printing.stand_in(self, self._printed_settings())
        return nnx.Module.__treescope_repr__(shown, path, subtree_renderer)


class TimedModule(ParameterModule):
    """A layer with a learned time."""

    features: int

    def _store_timing(self, timing: TimeSettings) -> None:
        self.time = timing.time_to_store()
        self.max_time = timing.max_time
        self.frozen = timing.frozen

    def _assign(self, name: str, value: Any) -> Any:
        if name != "time":
            return super()._assign(name, value)
        timing = TimeSettings(time=value, max_time=self.max_time, frozen=self.frozen)
        self._set_parameters(timing.initial_parameters(self.features))
        return timing.time_to_store()

    def _learned_settings(self, parameters: Parameters) -> dict[str, PyTree]:
        settings = super()._learned_settings(parameters)
        if "time" not in self.frozen:
            settings["time"] = TimeSettings(max_time=self.max_time).current_time(parameters)
        return settings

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
        core, parameters = self._layer_core(), self._parameters()
        problem = core.problem(parameters, call, self.features, purify)
        return core.run(parameters, problem, time=time, derivative=derivative)
