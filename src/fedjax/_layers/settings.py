"""What every layer has: a learned time, and a way to run on a batch."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.types import Function, Numbers, Unchecked
from fedjax._layers.learned import Learned, Parameters, for_each
from fedjax._problem.advance import advance
from fedjax._problem.bounds import Bounded
from fedjax._problem.problem import Problem
from fedjax._space.domain import checked_boundary, checked_grid, checked_spacing
from fedjax._space.grid import Boundary, Grid
from fedjax._space.layout import Layout
from fedjax._time.plan import Derivative, Method, StepOptions

# Makes a Flax module a pure function, given a way to call it once outside the loop.
Purify = Callable[[Function, Callable[[], object]], Function]


class Call(NamedTuple):
    """The arguments of one call of a layer."""

    x: Unchecked
    diffusivity: Unchecked = None
    time: Unchecked = None
    guide: Unchecked = None
    fixed: Unchecked = None
    valid: Unchecked = None
    source: Unchecked = None
    fidelity: Unchecked = None
    target: Unchecked = None
    mass: Unchecked = None
    max_fidelity: float | None = None
    min_mass: float | None = None
    derivative: Derivative = "reversed"


@dataclasses.dataclass(frozen=True)
class Timing:
    """A layer's time: one for each feature, and learned unless it is `frozen`."""

    time: Unchecked = None
    max_time: float = 8.0
    frozen: str | tuple[str, ...] = ()
    tolerance: float | None = None
    dtype: DTypeLike | None = None

    def __post_init__(self) -> None:
        StepOptions(tolerance=self.tolerance)
        if self.dtype is not None and not jnp.issubdtype(self.dtype, jnp.floating):
            raise TypeError(f"dtype must be a floating type or None, got {self.dtype}.")
        max_time = checks.number("max_time", self.max_time, positive=True)
        time = checks.real_array("time", max_time / 4 if self.time is None else self.time)
        checks.require_range("time", time, max_time)
        if not checks.is_traced(time):
            time = tuple(np.asarray(time, float).tolist()) if time.ndim else float(time)
        self.__dict__.update(time=time, frozen=names(self.frozen), max_time=max_time)

    def allow_frozen(self, *others: str) -> None:
        """Refuse a frozen name that is neither the time nor one of `others`."""
        for name in self.frozen:
            checks.require_choice("frozen", name, dict.fromkeys([*others, "time"]))

    @classmethod
    def of(cls, module: object) -> Self:
        """The settings that are attributes of `module`."""
        fields = [field.name for field in dataclasses.fields(cls)]
        return cls(**{name: getattr(module, name) for name in fields if hasattr(module, name)})

    def attributes(self) -> dict[str, object]:
        """The settings, for a module that outlives the trace in which it was built."""
        if checks.is_traced(self.time) and "time" in self.frozen:
            raise TypeError(
                "A frozen time is kept as a constant, so it cannot be traced. "
                "Pass Python or NumPy numbers, or give it to the call: layer(x, time=...)."
            )
        return {**vars(self), "time": None if checks.is_traced(self.time) else self.time}

    def initial(self, features: int) -> dict[str, Numbers]:
        features = checks.whole_number("features", features, 1)
        time = for_each("time", checks.real_array("time", self.time), features)
        if "time" in self.frozen:
            return {}
        learned = Learned("time", self.max_time)
        return {learned.key: learned.parameter(time, "Raise max_time, or pass frozen='time'.")}

    def time_from(self, parameters: Parameters) -> Numbers:
        if "time" in self.frozen:
            return checks.real_array("time", self.time)
        return Learned("time", self.max_time).value(parameters)

    def duration(self, parameters: Parameters, given: Unchecked, shape: tuple[int, ...]) -> Bounded:
        """The time of a call, with as many axes as `shape`, against which it broadcasts."""
        if given is None:
            time = self.time_from(parameters)
            constant = "time" in self.frozen and not checks.is_traced(time)
            bound = float(time.max()) if constant else self.max_time
        else:
            time, bound = checks.float_array("time", given), self.max_time
            checks.require_range("time", time, bound)
        sizes = (1,) * (len(shape) - time.ndim) + tuple(time.shape)
        if time.ndim > len(shape) or any(
            n not in (1, m) for n, m in zip(sizes, shape, strict=True)
        ):
            raise ValueError(
                f"time has shape {time.shape}, which does not broadcast against (*batch, features)"
                f" = {shape}. For one time per sample, pass time[..., None]."
            )
        return Bounded(time.reshape(sizes), bound)


@dataclasses.dataclass(frozen=True)
class Settings(Timing):
    """The static arguments of a layer on a grid."""

    ndim: int = 2
    cycles: int = 5
    method: Method = "fed"
    spacing: float | tuple[float, ...] = 1.0
    boundary: Boundary = "reflect"

    def __post_init__(self) -> None:
        super().__post_init__()
        ndim = checks.whole_number("ndim", self.ndim, 1)
        self.stepping()
        kinds = checked_boundary(self.boundary, ndim)
        boundary = self.boundary if isinstance(self.boundary, str) else kinds
        self.__dict__.update(spacing=checked_spacing(self.spacing, ndim), boundary=boundary)

    def stepping(self, derivative: Derivative = "reversed") -> StepOptions:
        return StepOptions(self.cycles, "box", self.method, derivative, self.tolerance)

    def domain(
        self, call: Call, features: int | None, window: int | None = None
    ) -> tuple[Numbers, Grid]:
        """The input in the layer's type, and its grid: for a stencil, or for filters' `window`."""
        x, masked = checks.data_and_mask("x", call.x)
        x = checked_input(x, self.ndim, features)
        layout = Layout(tuple(x.shape), x.ndim - 1, x.ndim - 1 - self.ndim)
        layout, reach = (
            (layout.with_fastest_channel_axis(), 1) if window is None else (layout, window // 2)
        )
        grid = checked_grid(layout, self.spacing, self.boundary, call.valid, masked, reach)
        return x if self.dtype is None else x.astype(self.dtype), grid

    def pose(
        self, call: Call, features: int | None, window: int | None = None
    ) -> tuple[Numbers, Problem]:
        x, grid = self.domain(call, features, window)
        terms = "guide", "fixed", "source", "fidelity", "target", "mass", "max_fidelity", "min_mass"
        return x, Problem.pose(x, grid, **{name: getattr(call, name) for name in terms})

    def run(self, parameters: Parameters, problem: Problem, x: Numbers, call: Call) -> Array:
        """Diffuse a checked batch for the layer's time, or for the call's."""
        layout = problem.grid.layout
        time = self.duration(parameters, call.time, (*layout.batch, layout.channels))
        time = Bounded(layout.per_channel(time.value), time.bound)
        return advance(problem, x, time, self.stepping(call.derivative))


def names(value: str | tuple[str, ...]) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value)


def checked_input(x: Unchecked, ndim: int, features: int | None) -> Numbers:
    x = checks.float_array("x", x)
    if x.ndim <= ndim or features not in (None, x.shape[-1]):
        raise ValueError(
            f"x has shape {x.shape}, but the layer takes (*batch, *spatial, features) with "
            f"ndim={ndim} spatial axes and features={features or 'any'}. "
            "Give a grey image a last axis with x[..., None]."
        )
    return x


def warn_of_pairing(problem: Problem, remedy: str) -> None:
    """For a layer whose user has not said whether the features share the guide's edges."""
    channels = problem.seen.channels
    if problem.guide is not None and channels == problem.grid.layout.channels and channels != 1:
        checks.warn(
            f"The guide has as many channels as there are features, {channels}, so each feature "
            "follows its own channel alone. With any other number, all would follow all. "
            f"Say which you mean with {remedy}."
        )
