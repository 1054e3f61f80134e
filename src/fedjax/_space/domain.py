"""From a user's array and its description to a checked grid."""

import dataclasses
from typing import get_args

import numpy as np

from fedjax._core import checks
from fedjax._core.types import Numbers, Unchecked
from fedjax._space.grid import Border, Grid
from fedjax._space.layout import Layout


class _NotGiven:
    def __repr__(self) -> str:
        return "None"


# Acts as None, but tells a forgotten `channel_axis` from one that was ruled out.
NOT_GIVEN: Unchecked = _NotGiven()


def checked_layout(u: Numbers, channel_axis: int | None) -> Layout:
    """The layout of one signal, image or volume."""
    if channel_axis is NOT_GIVEN:
        channel_axis = None
        shape = tuple(size if isinstance(size, int) else 0 for size in u.shape)  # Or symbolic.
        if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 8:
            checks.warn(
                f"An array of shape {shape} is treated as a volume, which would mix colours. Pass "
                "channel_axis=-1 for a colour image, or channel_axis=None for a volume."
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


def checked_spacing(spacing: Unchecked, ndim: int) -> tuple[float, ...]:
    """One positive number for each spatial axis."""
    checks.require_static("spacing", spacing)
    array = np.asarray(checks.real_array("spacing", spacing))
    if array.shape not in ((), (ndim,)):
        raise ValueError(
            f"spacing is {spacing}, but there are {ndim} spatial axes. "
            "Pass one number, or one for each axis other than channel_axis."
        )
    return tuple(checks.number("spacing", h, positive=True) for h in np.broadcast_to(array, ndim))


def checked_boundary(boundary: Unchecked, ndim: int) -> tuple[Border, ...]:
    """One kind of border for each spatial axis."""
    kinds = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary,) * ndim
    if len(kinds) != ndim:
        raise ValueError(
            f"boundary is {boundary}, but there are {ndim} spatial axes. "
            "Pass one kind, or one for each axis other than channel_axis."
        )
    for kind in kinds:
        checks.require_choice("boundary", kind, get_args(Border))
    return kinds


def checked_grid(
    layout: Layout,
    spacing: Unchecked,
    boundary: Unchecked,
    valid: Unchecked,
    masked: np.ndarray | None = None,
    reach: int = 1,
) -> Grid:
    """The checked grid, without the pixels that are `masked` or not `valid`.

    Beyond a zero border it has as many more pixels as an operator's `reach`.
    """
    ndim = len(layout.spatial)
    kinds = checked_boundary(boundary, ndim)
    layout = dataclasses.replace(
        layout, ghost_widths=tuple(reach * (kind == "zero") for kind in kinds)
    )
    if valid is not None:
        valid = layout.to_internal(
            checks.numpy_if_local(checks.boolean_array("valid", valid)), "valid"
        )
    if masked is not None:
        shown = layout.to_internal(~masked)
        shared = shown.any(layout.internal_channel_axis, keepdims=True)
        shown = shared if (shown == shared).all() else shown
        valid = shown if valid is None else valid & shown
    periodic = tuple(kind == "periodic" for kind in kinds)
    return Grid.of(layout, checked_spacing(spacing, ndim), periodic, valid)
