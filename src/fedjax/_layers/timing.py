"""The learned diffusion time of a layer, on a grid or on a graph.

The number of steps must be known when compiling, so it cannot follow a learned time. It follows
the static `max_time`, and the time is `max_time` · sigmoid(`time_logit`), which never exceeds that.
"""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import ArrayLike

from fedjax._core import checks, rounding
from fedjax._core.types import AnyArray
from fedjax._layers.initial import InitialNumbers, as_initial
from fedjax._layers.learned import InitialParameters, LearnedNumber, Parameters, per_feature
from fedjax._layers.settings import Settings, as_names
from fedjax._problem.bounds import Bounded


@dataclasses.dataclass(frozen=True, kw_only=True)
class TimeSettings(Settings):
    """A time for each feature, which is learned unless `frozen` names it."""

    time: ArrayLike | tuple[float, ...] | None = None  # The initial one.
    max_time: float = 8.0
    frozen: str | tuple[str, ...] = ()  # All of the layer's frozen names.

    def __post_init__(self) -> None:
        max_time = checks.number("max_time", self.max_time, positive=True)
        given = tuple(self.time) if isinstance(self.time, InitialNumbers) else self.time
        time = checks.real_array("time", max_time / 4 if given is None else given)
        time = rounding.at_most(time, max_time)
        checks.require_range("time", time, max_time)
        self.__dict__.update(
            time=time if checks.is_traced(time) else _hashable(time),
            max_time=max_time,
            frozen=as_names(self.frozen),
        )

    @property
    def is_frozen(self) -> bool:
        return "time" in self.frozen

    @property
    def _learned(self) -> LearnedNumber:
        return LearnedNumber("time", self.max_time)

    def time_to_store(self) -> float | Sequence[float]:
        """`time`, for a module that outlives the trace in which it is built.

        A traced time must not be kept, and need not be once it has become a parameter.
        """
        is_traced, time = checks.is_traced(self.time), cast(float | tuple[float, ...], self.time)
        if not self.is_frozen:
            return as_initial(self.max_time / 4 if is_traced else time)
        if is_traced:
            raise TypeError(
                "A frozen time is kept as a constant, so it cannot be traced. "
                "Pass Python or NumPy numbers, or give it to the call: layer(x, time=...)."
            )
        return time

    def initial_parameters(self, features: int) -> InitialParameters:
        features = checks.whole_number("features", features, 1)
        time = per_feature("time", checks.real_array("time", self.time), features)
        if self.is_frozen:
            return {}
        remedy = "Raise max_time if the time is on it, or pass frozen='time', which also allows 0."
        logit = self._learned.to_parameter(time, remedy)
        return {self._learned.parameter_name: logit}

    def current_time(self, parameters: Parameters) -> AnyArray:
        if self.is_frozen:
            return checks.real_array("time", self.time)
        return self._learned.value(parameters)

    def time_of_call(
        self, parameters: Parameters, override: ArrayLike | None, shape: tuple[int, ...]
    ) -> Bounded:
        """The layer's time or else the call's `override`, with the bound that sets the steps.

        The result has as many axes as `shape`, which is (*batch, features).
        """
        bound = self.max_time
        if override is None:
            time = self.current_time(parameters)
            if self.is_frozen and not checks.is_traced(time):
                bound = float(time.max())  # It cannot grow, so fewer steps will do.
        else:
            time = rounding.at_most(checks.float_array("time", override), bound)
            checks.require_range("time", time, bound)
            _warn_if_ambiguous(tuple(time.shape), shape)
        return Bounded(_with_axes_of(shape, time), bound)


def _hashable(time: AnyArray) -> float | tuple[float, ...]:
    """Python numbers, which Flax takes for static configuration."""
    return tuple(np.asarray(time, float).tolist()) if time.ndim else float(time)


def _warn_if_ambiguous(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if given and given == shape[:-1] == shape[1:] and given[-1] != 1:
        checks.warn(
            f"time has shape {given}, which fits both the batch and the features. It is read as "
            "one time for each feature. Pass time[None] to say so, or time[..., None] for one time "
            "per sample."
        )


def _with_axes_of(shape: tuple[int, ...], time: AnyArray) -> AnyArray:
    sizes = (1,) * (len(shape) - time.ndim) + tuple(time.shape)
    broadcasts = time.ndim <= len(shape) and all(
        size in (1, full) for size, full in zip(sizes, shape, strict=True)
    )
    if not broadcasts:
        raise ValueError(
            f"time has shape {time.shape}, which does not broadcast against (*batch, features)"
            f" = {shape}. For one time per sample, pass time[..., None]."
        )
    return time.reshape(sizes)
