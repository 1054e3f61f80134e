"""How an NNX layer holds its settings and parameters, and calls its modules."""

from collections.abc import Callable, Collection, Mapping

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core.types import Function, Numbers
from fedjax._layers.diffusion import DiffusionLayer
from fedjax._layers.filter_diffusion import FilterLayer
from fedjax._layers.settings import Call, Timing
from fedjax._models.computed import Diffusivity
from fedjax._models.fields import Field
from fedjax._time.plan import Derivative


class Parametrised(nnx.Module):
    """A module whose own parameters are a flat set of named arrays."""

    def _create(self, values: Mapping[str, Numbers], param_dtype: DTypeLike) -> None:
        self._names = tuple(values)
        for name, value in values.items():
            setattr(self, name, nnx.Param(jnp.asarray(value, param_dtype)))

    def _parameters(self) -> dict[str, Array]:
        return {name: getattr(self, name)[...] for name in self._names}


class Timed(Parametrised):
    """A layer with a time."""

    def _keep(self, settings: Timing) -> None:
        for name, value in settings.attributes().items():
            setattr(self, name, value)

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        return jnp.asarray(Timing.of(self).time_from(self._parameters()))


class Layer(Timed):
    """What `Diffusion` and `FilterDiffusion` have in common."""

    features: int

    def _layer(self) -> DiffusionLayer | FilterLayer:
        raise NotImplementedError

    def current_contrast(self) -> Array | None:
        """The contrast that the parameters stand for, if the layer has one."""
        contrast = self._layer().contrast(self._parameters())
        return None if contrast is None else jnp.asarray(contrast)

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
        terms = source, fidelity, target, mass, max_fidelity, min_mass
        call = Call(x, diffusivity, time, guide, fixed, valid, *terms, derivative)
        layer, parameters = self._layer(), self._parameters()
        x, problem = layer.pose(parameters, call, self.features, pure)
        return layer.settings.run(parameters, problem, x, call)

    def current_diffusivity(
        self, x: ArrayLike, *, guide: ArrayLike | None = None, valid: ArrayLike | None = None
    ) -> Field:
        """What the first cycle would use for `x`: an array, `LinkWeights` or a `Tensor`."""
        call, layer = Call(x, guide=guide, valid=valid), nnx.clone(self)._layer()
        x, problem = layer.pose(self._parameters(), call, self.features, pure)
        return problem.diffusivity(x)


def pure(module: Function, first_call: Callable[[], object]) -> Function:
    """`module` as it is now, as a function without side effects that a loop can call.

    The module itself is called once. So its batch statistics, its dropout key and what it sows
    move on as if it were called alone.
    """
    if not isinstance(module, nnx.Module):
        return module
    graph, state = nnx.split(nnx.clone(module))
    first_call()
    return lambda *arguments, **options: nnx.merge(graph, state, copy=True)(*arguments, **options)


def modules_among(values: Mapping[str, object], frozen: Collection[str]) -> dict[str, nnx.Module]:
    pairs = values.items()
    return {name: x for name, x in pairs if isinstance(x, nnx.Module) and name not in frozen}
