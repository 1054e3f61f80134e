"""A diffusion problem on a grid: checked once, then turned into an equation."""

import warnings
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._base import checks
from fedjax._base.operator import Operator, System
from fedjax._base.pytree import pytree, replaced, static
from fedjax._models.computed import as_model
from fedjax._models.model import Model
from fedjax._space.grid import Boundary, Grid
from fedjax._space.layout import Layout
from fedjax._time.integrate import Flow

MARK_INVALID = "Mark those pixels with valid=, a boolean mask that is False there."


class _NotGiven:
    def __repr__(self) -> str:
        return "None"


# Acts as None, but tells a forgotten `channel_axis` from one that was ruled out.
NOT_GIVEN: Any = _NotGiven()


def layout_of(u: Any, channel_axis: Any) -> Layout:
    """The layout of one signal, image or volume."""
    if channel_axis is NOT_GIVEN:
        channel_axis = None
        shape = tuple(size if isinstance(size, int) else 0 for size in u.shape)  # Or symbolic.
        if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 8:
            warnings.warn(
                f"An array of shape {shape} is treated as a volume, which would mix colours. Pass "
                "channel_axis=-1 for a colour image, or channel_axis=None for a volume.",
                stacklevel=3,
            )
    if u.ndim < 1 + (channel_axis is not None):
        raise ValueError(
            f"u has shape {u.shape} and channel_axis={channel_axis}, which leaves no spatial axis. "
            "Pass a signal, an image or a volume."
        )
    if channel_axis is not None:
        channel_axis = checks.whole_number("channel_axis", channel_axis, -u.ndim)
        if channel_axis >= u.ndim:
            raise ValueError(f"channel_axis must be below u.ndim={u.ndim}, got {channel_axis}.")
        channel_axis %= u.ndim
    return Layout(tuple(u.shape), channel_axis)


def checked_spacing(spacing: Any, ndim: int) -> tuple[float, ...]:
    """One positive number for each spatial axis."""
    checks.require_static("spacing", spacing)
    array = np.asarray(checks.real_array("spacing", spacing))
    if array.shape not in ((), (ndim,)):
        raise ValueError(
            f"spacing is {spacing}, but there are {ndim} spatial axes. "
            "Pass one number, or one for each axis other than channel_axis."
        )
    return tuple(checks.number("spacing", h, positive=True) for h in np.broadcast_to(array, ndim))


def grid_of(layout: Layout, spacing: Any, boundary: Boundary, valid: Any) -> Grid:
    """The checked grid. Where `valid` is concrete, the grid holds it as a NumPy array."""
    checks.require_choice("boundary", boundary, get_args(Boundary))
    if valid is not None:
        valid = layout.inward(checks.readable(checks.boolean_array("valid", valid)), "valid")
    return Grid(
        valid, layout, checked_spacing(spacing, len(layout.spatial)), boundary == "periodic"
    )


def require_finite(name: str, array: Any, layout: Layout, valid: Any) -> None:
    """Refuse a wrong shape, or NaN or infinity at a valid pixel."""
    checks.require_finite(name, layout.inward(checks.readable(array), name), MARK_INVALID, valid)


@pytree
class Problem:
    """u' = A u + source − fidelity · (u − target), with arrays in the user's axis order."""

    u: Any
    model: Model
    guide: Any
    fixed: Any
    valid: Any
    source: Any
    fidelity: Any
    target: Any
    geometry: Grid = static()  # Without its mask.
    limit: float = static()

    @classmethod
    def pose(
        cls,
        u: Any,
        layout: Layout,
        *,
        diffusivity: Any = None,
        spacing: Any = 1.0,
        boundary: Boundary = "reflect",
        guide: Any = None,
        fixed: Any = None,
        valid: Any = None,
        source: Any = None,
        fidelity: Any = None,
        target: Any = None,
        max_diffusivity: float = 1.0,
        has_gaps: bool = False,
    ) -> "Problem":
        """Check the arguments of `diffuse`, for a floating `u` that is finite unless `has_gaps`."""

        def numbers(name: str, value: Any) -> Any:
            if value is not None:
                value = checks.float_array(name, value)
                require_finite(name, value, layout, grid.valid)
            return value

        grid = grid_of(layout, spacing, boundary, valid)
        if not has_gaps:
            require_finite("u", u, layout, grid.valid)
        valid = None if valid is None else checks.boolean_array("valid", valid)
        fixed = None if fixed is None else checks.boolean_array("fixed", fixed)
        if target is not None and fidelity is None:
            raise ValueError("target has no effect without fidelity. Pass a fidelity too.")
        terms = numbers("source", source), numbers("fidelity", fidelity), numbers("target", target)
        if guide is not None:
            guide = checks.float_array("guide", guide)
            seen = layout.of_guide(guide.shape)
            where = grid.valid if seen.channels == layout.channels else grid.shared().valid
            require_finite("guide", guide, seen, where)

        limit = checks.number("max_diffusivity", max_diffusivity, positive=True)
        dtype = checks.working_dtype(u.dtype)
        like, seen = (x if x.dtype == dtype else x.astype(dtype) for x in (u, _or(guide, u)))
        model = as_model(diffusivity, grid, limit, like, seen)
        if guide is not None and not model.reads_image:
            raise ValueError(
                "guide has no effect, since this diffusivity reads no image. "
                "Pass a model too, such as diffusivity=PeronaMalik(contrast)."
            )
        return cls(u, model, guide, fixed, valid, *terms, replaced(grid, valid=None), limit)

    @property
    def grid(self) -> Grid:
        valid = None if self.valid is None else self.geometry.layout.inward(self.valid)
        return replaced(self.geometry, valid=valid)

    @property
    def is_nonlinear(self) -> bool:
        return self.guide is None and self.model.reads_image

    def radius(self) -> float:
        return self.model.radius(self.geometry, self.limit)

    def inward(self, array: Any) -> Array:
        """`array` in the inner order and the working type, and zero at invalid pixels."""
        array = jnp.asarray(array, checks.working_dtype(self.u.dtype))
        return self.grid.inside(self.geometry.layout.inward(array))

    def outward(self, state: Array) -> Array:
        """The result for `state`, in which fixed and invalid pixels are exactly the input's."""
        layout, state = self.geometry.layout, state.astype(self.u.dtype)
        if self.fixed is not None:
            state = jnp.where(layout.inward(self.fixed, "fixed"), layout.inward(self.u), state)
        if self.valid is not None:
            state = jnp.where(layout.inward(self.valid), state, layout.inward(self.u))
        return layout.outward(state)

    def equation(self) -> System | Flow:
        grid, u = self.grid, self.inward(self.u)
        source = None if self.source is None else self.inward(self.source)
        fidelity = None if self.fidelity is None else self.inward(self.fidelity)
        if fidelity is not None:
            pull = fidelity * (u if self.target is None else self.inward(self.target))
            source = pull if source is None else source + pull
        free = held = None
        if self.fixed is not None:
            fixed = grid.layout.inward(self.fixed, "fixed")
            free, held = jnp.where(fixed, 0, jnp.ones_like(u)), jnp.where(fixed, u, 0)
        flow = _GridFlow(self.model, grid, source, fidelity, free, held, self.limit)
        return flow if self.is_nonlinear else flow.system(self._seen(u))

    def operator(self, state: Array) -> Operator:
        """A alone, without fixed pixels or fidelity, while the model is frozen at `state`."""
        return self.model.operator(self._seen(state), self.grid, self.limit)

    def _seen(self, state: Array) -> Array:
        if self.guide is None:
            return state
        guide = self.geometry.layout.of_guide(self.guide.shape).inward(self.guide)
        return self.grid.under(guide).inside(guide.astype(state.dtype))


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


@pytree
class _GridFlow(Flow):
    model: Model
    grid: Grid
    source: Array | None
    fidelity: Array | None
    free: Array | None  # 0 at fixed pixels, else 1.
    held: Array | None  # The values of the fixed pixels, else 0.
    limit: float = static()

    def system(self, u: Array) -> System:
        return self._complete(self.model.operator(u, self.grid, self.limit))

    def refreshed(self, u: Array) -> System:
        fused = self.model.fused(self.grid, self.limit, u.dtype) if self.free is None else None
        return super().refreshed(u) if fused is None else self._complete(fused)

    def _complete(self, operator: Operator) -> System:
        if self.fidelity is not None:
            operator = operator.damped(self.fidelity)
        if self.free is None or self.held is None:
            return System(operator, self.source)
        # Fixed pixels leave the operator, which stays symmetric, and act as a source.
        source = self.free * System(operator, self.source).rate(self.held)
        return System(operator.congruent(self.free), source)
