"""`Cells`: the user's description of an uneven or a radial axis."""

from __future__ import annotations

from typing import Literal, TypeAlias, get_args

import numpy as np
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray

# In this order, a face's area is its radius to the power 0, 1 or 2.
GeometryName = Literal["flat", "cylinder", "sphere"]


@pytree
class Cells:
    """The cells along one axis, given by their faces. They may be uneven, or be rings or shells.

    Pass it as `spacing` to `simulate` or `steady_state`, or as one axis's entry of that. All other
    arguments keep their physical values: you never multiply by a radius. A finite cylinder is
    `spacing=(Cells(r, "cylinder"), dz)`.

    Args:
        faces: The n + 1 increasing positions of the faces of n cells, in any unit. They may be
            traced, and get a gradient, so a thickness or a radius can be fitted.
        geometry: `"flat"` for a slab. With `"cylinder"` or `"sphere"` the faces are radii, and the
            first is 0 for a solid body. Nothing can cross a face of radius 0.

    Examples:
        A sphere whose surface is held at 1 has taken up 61% of its final load at t = 0.05:

        >>> shells = fedjax.Cells(np.linspace(0, 1, 41), "sphere")
        >>> held = fedjax.Dirichlet(1.0)
        >>> (u,) = fedjax.simulate(np.zeros(40), [0.05], boundary=held, spacing=shells)
        >>> print(np.average(u, weights=shells.volumes).round(2))
        0.61
    """

    faces: ArrayLike
    geometry: GeometryName = static(default="flat")

    def __post_init__(self) -> None:
        checks.require_choice("geometry", self.geometry, get_args(GeometryName))
        faces = checks.numpy_if_local(checks.real_array("faces", self.faces))
        if faces.ndim != 1 or faces.shape[0] < 2:
            raise ValueError(
                f"faces has shape {faces.shape}. For n cells, give the n + 1 positions of their "
                "faces, as in np.linspace(0, length, n + 1)."
            )
        if checks.is_concrete(faces):
            faces = np.asarray(faces, np.float64)  # A thin cell far from 0 keeps its width so.
            _require_in_order(faces, self.geometry)
        else:
            faces = checks.float_array("faces", faces)
        self.__dict__.update(faces=faces)

    @property
    def centres(self) -> AnyArray:
        """The midpoint of each cell, to which its value of u belongs."""
        low, high = _ends(self)
        return (low + high) / 2

    @property
    def volumes(self) -> AnyArray:
        """Each cell's volume, in the measure in which a face at r has the area 1, r or r².

        That is per unit of area for a slab, per radian and unit of length for a cylinder, and per
        steradian for a sphere. Multiply by 2π for whole rings, and by 4π for whole shells.
        """
        low, high = _ends(self)
        return (high - low) * mean_area(low, high, self.geometry)


Spacing: TypeAlias = float | Cells | tuple[float | Cells, ...]


def mean_area(low: AnyArray, high: AnyArray, geometry: GeometryName) -> AnyArray:
    """The mean of 1, r or r² between two radii. No power is subtracted, so nothing cancels."""
    if geometry == "sphere":
        return (low * low + low * high + high * high) / 3
    return (low + high) / 2 if geometry == "cylinder" else 1 + 0 * low


def _ends(cells: Cells) -> tuple[AnyArray, AnyArray]:
    faces = checks.real_array("faces", cells.faces)
    return faces[..., :-1], faces[..., 1:]


def _require_in_order(faces: np.ndarray, geometry: GeometryName) -> None:
    checks.require_finite("faces", faces, "Give each face a finite position.")
    if (np.diff(faces) <= 0).any():
        i = int(np.argmax(np.diff(faces) <= 0))
        raise ValueError(
            f"faces must increase, but faces[{i}] is {faces[i]:g} and the next is "
            f"{faces[i + 1]:g}. Sort them, and give a face that two layers share only once."
        )
    if geometry != "flat" and faces[0] < 0:
        raise ValueError(
            f"The faces of a {geometry} are radii, which cannot be negative, got {faces[0]:g}. "
            "Start at 0, and leave out the other half."
        )
