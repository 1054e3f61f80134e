"""What every layer has: a learned time, a learned contrast, and a way to run."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._base import checks
from fedjax._filters.bounds import Bounded
from fedjax._filters.diffuse import advance
from fedjax._filters.problem import Problem, checked_spacing, grid_of
from fedjax._space.grid import Boundary
from fedjax._space.layout import Layout
from fedjax._time.schedule import Derivative, Method

Parameters = Mapping[str, Array]
Predictor = Callable[[Array], Any]
# Makes the layer's Flax module a pure function, given a way to get its first input.
Purify = Callable[[Callable[[], Any]], Predictor]

# Keeps 1/contrast² and its derivative within float32.
_MAX_LOG_CONTRAST = 20.0


@dataclasses.dataclass(frozen=True)
class Settings:
    """The static arguments of a layer."""

    ndim: int
    time: Any
    max_time: float
    frozen: str | tuple[str, ...]
    cycles: int
    method: Method
    spacing: Any
    boundary: Boundary
    dtype: Any

    def __post_init__(self) -> None:
        ndim = checks.whole_number("ndim", self.ndim, 1)
        checks.whole_number("cycles", self.cycles, 1)
        checks.require_choice("method", self.method, get_args(Method))
        if self.dtype is not None and not jnp.issubdtype(self.dtype, jnp.floating):
            raise TypeError(f"dtype must be a floating type or None, got {self.dtype}.")
        checks.require_choice("boundary", self.boundary, get_args(Boundary))
        frozen = (self.frozen,) if isinstance(self.frozen, str) else tuple(self.frozen)
        for name in frozen:
            checks.require_choice("frozen", name, ("contrast", "time"))
        max_time = checks.number("max_time", self.max_time, positive=True)
        time = np.asarray(
            checks.real_array("time", max_time / 4 if self.time is None else self.time)
        )
        checks.require_range("time", time, max_time)
        if "time" not in frozen and not np.all((time > 0) & (time < max_time)):
            raise ValueError(
                f"A learned time must start strictly between 0 and max_time={max_time:g}, got "
                f"{self.time}. Raise max_time, or pass frozen='time'."
            )
        spacing = checked_spacing(self.spacing, ndim)
        self.__dict__.update(
            time=_as_static(time), frozen=frozen, spacing=spacing, max_time=max_time
        )

    def initial(self, features: int, contrast: Any, contrasts: int) -> dict[str, np.ndarray]:
        """The first values of the time and of so many `contrasts`, unless they are frozen."""
        features, time = checks.whole_number("features", features, 1), np.asarray(self.time)
        checks.require_per_channel("time", time, features)
        values = {}
        if "time" not in self.frozen:
            values["time_logit"] = np.full(features, np.log(time / (self.max_time - time)))
        if contrast is not None and "contrast" not in self.frozen:
            checks.require_per_channel("contrast", np.asarray(contrast), contrasts)
            values["log_contrast"] = np.full(contrasts, np.log(contrast))
        return values

    def time_from(self, parameters: Parameters) -> Any:
        if "time_logit" not in parameters:
            return np.asarray(self.time, float)
        return self.max_time * jax.nn.sigmoid(_tamed(parameters["time_logit"]))

    def contrast_from(self, parameters: Parameters, initial: Any) -> Any:
        if "log_contrast" not in parameters:
            return None if initial is None else np.asarray(initial, float)
        logarithm = _tamed(parameters["log_contrast"])
        return jnp.exp(jnp.clip(logarithm, -_MAX_LOG_CONTRAST, _MAX_LOG_CONTRAST))

    def checked(self, x: Any, features: int | None = None) -> Any:
        """The input as a floating array of the layer's type."""
        x = checked_input(x, self.ndim, features)
        return x if self.dtype is None else x.astype(self.dtype)

    def layout(self, x: Any) -> Layout:
        return Layout(tuple(x.shape), x.ndim - 1, x.ndim - 1 - self.ndim)

    def seen(self, x: Any, options: Mapping[str, Any]) -> Array:
        """The image that a predictor reads first: the guide or `x`, zero at invalid pixels."""
        layout, guide = self.layout(x), options.get("guide")
        image = x if guide is None else checks.float_array("guide", guide)
        grid = grid_of(layout, self.spacing, self.boundary, options.get("valid"))
        image = image[..., None] if image.ndim == x.ndim - 1 else image
        layout = layout.of_guide(image.shape)
        image = layout.inward(jnp.asarray(image, checks.working_dtype(x.dtype)))
        return layout.outward(grid.under(image).inside(image))

    def run(
        self,
        parameters: Parameters,
        x: Any,
        diffusivity: Any,
        *,
        guide: Any = None,
        fixed: Any = None,
        valid: Any = None,
        source: Any = None,
        fidelity: Any = None,
        target: Any = None,
        max_fidelity: float | None = None,
        derivative: Derivative = "reversed",
    ) -> Array:
        """Diffuse a checked batch for the layer's time."""
        if guide is not None and np.ndim(guide) == x.ndim - 1:
            guide = checks.real_array("guide", guide)[..., None]
        images = {"guide": guide, "fixed": fixed, "valid": valid}
        terms = {"source": source, "fidelity": fidelity, "target": target}
        domain = {"spacing": self.spacing, "boundary": self.boundary}
        problem = Problem.pose(
            x, self.layout(x), diffusivity=diffusivity, **images, **terms, **domain
        )
        bound = float(np.max(self.time)) if "time" in self.frozen else self.max_time
        time = Bounded(self.time_from(parameters), bound)
        return advance(problem, time, max_fidelity, self.cycles, "box", self.method, derivative)


def checked_input(x: Any, ndim: int, features: int | None) -> Any:
    x = checks.float_array("x", x)
    if x.ndim <= ndim or features not in (None, x.shape[-1]):
        raise ValueError(
            f"x has shape {x.shape}, but the layer takes (*batch, *spatial, features) with "
            f"ndim={ndim} spatial axes and features={features or 'any'}. "
            "Give a grey image a last axis with x[..., None]."
        )
    return x


def _as_static(values: Any) -> Any:
    """Concrete numbers in a hashable form."""
    values = np.asarray(values, float)
    return tuple(values.tolist()) if values.ndim else float(values)


def _tamed(parameter: Array) -> Array:
    return jnp.nan_to_num(parameter.astype(checks.working_dtype(parameter.dtype)))


def unit_interval(values: Any) -> Array:
    """A network's output, forced into [0, 1]."""
    return jnp.clip(_tamed(jnp.asarray(values)), 0, 1)
