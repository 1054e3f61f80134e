"""Checks how a user describes an image's domain, and builds the `Layout` and the `Grid`.

The public functions and the layers pass `channel_axis`, `spacing`, `boundary` and `valid` through
here once. Code that receives a grid trusts it.
"""

import dataclasses
from typing import cast, get_args

import numpy as np

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray
from fedjax._space.borders import (
    FOR_EACH_SPECIES,
    AxisBoundary,
    Border,
    BorderName,
    Neumann,
    Outflow,
    Side,
)
from fedjax._space.cells import Cells
from fedjax._space.geometry import Geometry
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout

_NAMES = get_args(BorderName)
_MAX_SPACING = {"float32": 1e18, "float64": 1e150}


class _NotGiven:
    def __repr__(self) -> str:
        return "None"


# The default of `channel_axis`. It acts and prints as None, and is typed so, but it tells a
# forgotten argument, which may deserve a warning, from an explicit None.
NOT_GIVEN = cast(None, _NotGiven())


def checked_layout(u: AnyArray, channel_axis: int | None) -> Layout:
    """The layout of one signal, image or volume."""
    if channel_axis is NOT_GIVEN:
        channel_axis = None
        _warn_if_like_colour_image(u)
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


def _warn_if_like_colour_image(u: AnyArray) -> None:
    # A symbolic size, as in an export, cannot be compared. As 0, it raises no warning.
    shape = tuple(size if isinstance(size, int) else 0 for size in u.shape)
    if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 8:
        checks.warn(
            f"An array of shape {shape} is treated as a volume, which would mix colours. Pass "
            "channel_axis=-1 for a colour image, or channel_axis=None for a volume."
        )


def checked_spacing(spacing: object, ndim: int) -> tuple[float, ...]:
    """One positive number for each spatial axis."""
    if any(isinstance(entry, Cells) for entry in _entries(spacing)):
        raise TypeError(
            "Cells work only in simulate and steady_state. Use one of those, or pass the width of "
            "an even grid as spacing."
        )
    if checks.is_traced(spacing):
        raise TypeError(
            "spacing shapes the compiled program, so it cannot be traced. Pass a Python number, or "
            "list it in jit's static_argnames. simulate and steady_state also take Cells(faces), "
            "whose faces may be traced."
        )
    array = np.asarray(checks.real_array("spacing", spacing))
    if array.shape not in ((), (ndim,)):
        raise ValueError(
            f"spacing is {spacing}, but there are {ndim} spatial axes. "
            "Pass one number, or one for each axis other than channel_axis."
        )
    steps = tuple(checks.number("spacing", h, positive=True) for h in np.broadcast_to(array, ndim))
    for h in steps:
        require_spacing_fits(h, np.dtype("float64"))  # In which the steps are planned.
    return steps


def _entries(spacing: object) -> list[object]:
    return list(spacing) if isinstance(spacing, tuple | list) else [spacing]


def require_spacing_fits(h: float, dtype: np.dtype) -> None:
    """Refuse a spacing for which `dtype` cannot hold a link's weight 1 / h², or sums of them."""
    limit = _MAX_SPACING[dtype.name]
    if not 1 / limit <= h * checks.SLACK or not h <= limit * checks.SLACK:
        raise ValueError(
            f"spacing must lie between {1 / limit:g} and {limit:g} for 1 / spacing² to fit "
            f"{dtype}, got {h:g}. Use another unit of length: dividing spacing by c and the time "
            "by c² gives the same diffusion."
        )


def checked_boundary(boundary: object, ndim: int) -> tuple[AxisBoundary, ...]:
    """For each spatial axis, one kind of border or a pair (low, high)."""
    kinds = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary,) * ndim
    if ndim == 1 and len(kinds) == 2 and any(isinstance(_as_border(x), Border) for x in kinds):
        kinds = (kinds,)  # A signal has only one axis, so this can only be its pair.
    if len(kinds) != ndim:
        raise ValueError(
            f"boundary has {len(kinds)} entries, but there are {ndim} spatial axes. Pass one kind "
            "for all sides, or an entry for each axis other than channel_axis. An entry is one "
            f"kind, or a pair (low, high). {FOR_EACH_SPECIES}"
        )
    return tuple(map(_checked_axis_boundary, kinds))


def _as_border(kind: object) -> object:
    return Outflow() if isinstance(kind, str) and kind == "outflow" else kind


def _checked_axis_boundary(entry: object) -> AxisBoundary:
    pair = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, entry)
    low, high = map(_as_border, pair)
    for kind in low, high:
        if not (isinstance(kind, Border) or (isinstance(kind, str) and kind in _NAMES)):
            raise ValueError(
                f"boundary must be one of {', '.join(map(repr, _NAMES))}, a Dirichlet, a Neumann, "
                f"a Robin or a Flux, or for one axis a pair (low, high) of them, got {entry!r}. "
                f"{FOR_EACH_SPECIES}"
            )
    if isinstance(low, str) and isinstance(high, str) and low == high:
        return cast(BorderName, low)
    if any(isinstance(kind, str) and kind != "reflect" for kind in (low, high)):
        raise ValueError(
            f"boundary has the pair {entry!r}, but 'periodic' and 'zero' apply to both ends of an "
            "axis. To hold one end at 0, use Dirichlet(0.0)."
        )
    return cast(AxisBoundary, (low, high))


def checked_grid(
    layout: Layout,
    spacing: object,
    boundary: object,
    valid: object,
    masked: np.ndarray | None = None,
    reach: int = 1,
) -> Grid:
    """The grid of `layout`, whose domain leaves out the pixels that are `masked` or not `valid`.

    Args:
        masked: The mask of a NumPy masked array, in user order.
        reach: How many pixels the operator reads to either side. A zero border gets as many
            layers of ghost cells.
    """
    ndim = len(layout.spatial)
    kinds = checked_boundary(boundary, ndim)
    ghost_widths = tuple(reach if kind == "zero" else 0 for kind in kinds)
    layout = dataclasses.replace(layout, ghost_widths=ghost_widths)
    in_domain = None
    if valid is not None:
        given = checks.numpy_if_local(checks.boolean_array("valid", valid))
        in_domain = layout.to_internal(given, "valid")
    if masked is not None:
        unmasked = layout.to_internal(~masked)
        # If all channels have the same mask, keep one copy, so that they can share their links.
        in_any_channel = np.any(unmasked, layout.internal_channel_axis, keepdims=True)
        if (unmasked == in_any_channel).all():
            unmasked = in_any_channel
        in_domain = unmasked if in_domain is None else in_domain & unmasked
    periodic = tuple(kind == "periodic" for kind in kinds)
    grid = Grid.of(layout, checked_spacing(spacing, ndim), periodic, in_domain)
    borders = {
        Side(axis, outward): border
        for axis, pair in enumerate(kinds)
        if isinstance(pair, tuple)
        for outward, border in zip((-1, 1), pair, strict=True)
        if isinstance(border, Border)
    }
    return replaced(grid, borders=borders or None)


def checked_grid_of_cells(
    layout: Layout,
    spacing: object,
    boundary: object,
    valid: object,
    masked: np.ndarray | None,
    dtype: np.dtype,
) -> Grid:
    """`checked_grid`, where `spacing` may hold `Cells`. Their geometry is kept in `dtype`."""
    entries, ndim = _entries(spacing), len(layout.spatial)
    if not any(isinstance(entry, Cells) for entry in entries):
        return checked_grid(layout, spacing, boundary, valid, masked)
    entries *= ndim if isinstance(spacing, Cells) else 1
    widths = tuple(1.0 if isinstance(entry, Cells) else entry for entry in entries)
    grid = checked_grid(layout, widths, boundary, valid, masked)
    if sum(isinstance(x, Cells) and x.geometry != "flat" for x in entries) > 1:
        raise ValueError(
            "Only one axis can be the radius of a cylinder or a sphere. Give spacing an entry for "
            "each spatial axis, as in (Cells(r, 'cylinder'), dz), and name any channel_axis."
        )
    for axis, entry in enumerate(entries):
        if isinstance(entry, Cells):
            _require_cells_fit(entry, grid, axis, dtype)
    axes = [x if isinstance(x, Cells) else h for x, h in zip(entries, grid.spacing, strict=True)]
    return replaced(grid, geometry=Geometry.of(axes, grid.packing.periodic, grid.layout, dtype))


def _require_cells_fit(cells: Cells, grid: Grid, axis: int, dtype: np.dtype) -> None:
    size, shape = grid.layout.spatial[axis], np.shape(cells.faces)
    if shape != (size + 1,):
        raise ValueError(
            f"u has {size} cells along spatial axis {axis}, but the faces of its Cells have shape "
            f"{shape}. Give {size + 1} faces: one more than there are cells."
        )
    if grid.layout.ghost_widths[axis]:
        raise ValueError("An axis of Cells cannot have a 'zero' border. Use Dirichlet(0.0).")
    if grid.packing.periodic[axis] and cells.geometry != "flat":
        raise ValueError(
            f"The radius of a {cells.geometry} cannot be periodic. Give boundary an entry for each "
            "axis, with another kind for this one."
        )
    if not checks.is_concrete(cells):
        return
    faces = np.asarray(cells.faces, np.float64)
    for width in np.diff(faces).min(), np.diff(faces).max():
        require_spacing_fits(width, dtype)
    # One kind for both ends means the surface. A border of its own at the centre is a mistake.
    low, high = ((grid.borders or {}).get(Side(axis, outward)) for outward in (-1, 1))
    if cells.geometry != "flat" and faces[0] == 0 and not (low is high or _insulates(low)):
        raise ValueError(
            f"The first face of this {cells.geometry} has the radius 0, so nothing can cross it, "
            f"and its {type(low).__name__} would have no effect. Use 'reflect' there, or start the "
            "faces at the radius of the well or the core."
        )


def _insulates(border: Border | None) -> bool:
    if not isinstance(border, Neumann) or callable(border.flux):
        return border is None
    return checks.is_concrete(border.flux) and not np.any(border.flux)
