"""The shapes of a grid's cells, as the factors that the finite volumes need.

A cell of volume V gains  V u' = Σ area · flux  through its faces, and a link's flux is
g Δu / distance. Only the ratio of an area to a volume matters, so both are kept relative to the
largest cell's volume. That also keeps them within float32, where r³ would underflow for a
nanoparticle. An area is then an inverse length: 1 / h on an even grid, whose volumes are 1.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._space.cells import Cells, mean_area
from fedjax._space.layout import Layout

RULE_OF_FACES = "The faces of Cells must be finite and increase, and no radius may be negative."


class Links(NamedTuple):
    """For each cell, the link to the next cell along one axis.

    Attributes:
        weight: The area of the face between them, over the distance between their centres.
        share: The part of that distance that lies in the first cell.
        centre_area: The area of a cut through the first cell's centre.
    """

    weight: AnyArray
    share: AnyArray
    centre_area: AnyArray


class End(NamedTuple):
    """One end of an axis.

    Attributes:
        area: That of each outer face.
        width: That of the outermost cells.
    """

    area: AnyArray
    width: AnyArray


class Geometry(NamedTuple):
    """Each array is in the internal order, and has length 1 along the axes that do not matter.

    Attributes:
        ends: For each spatial axis, its low and its high end.
    """

    volume: AnyArray
    links: tuple[Links, ...]
    ends: tuple[tuple[End, End], ...]

    @classmethod
    def of(
        cls,
        spacing: Sequence[float | Cells],
        periodic: tuple[bool, ...],
        layout: Layout,
        dtype: np.dtype,
    ) -> "Geometry":
        """Concrete faces are worked out in float64, and rounded to `dtype` only at the end."""
        volumes, axes = [], []
        for axis, (cells, wraps) in enumerate(zip(spacing, periodic, strict=True)):
            own = _uneven(cells, wraps, dtype) if isinstance(cells, Cells) else _even(cells)
            volume, *rest = jax.tree.map(functools.partial(layout.along_axis, axis=axis), own)
            volumes.append(volume)
            axes.append(rest)

        # A face reaches across its cell along all other axes.
        all_links, all_ends = [], []
        for axis, (links, ends) in enumerate(axes):
            across = math.prod(volumes[:axis] + volumes[axis + 1 :])
            all_links.append(Links(across * links.weight, links.share, across * links.centre_area))
            low, high = (End(across * end.area, end.width) for end in ends)
            all_ends.append((low, high))
        geometry = cls(math.prod(volumes[1:], start=volumes[0]), tuple(all_links), tuple(all_ends))
        return jax.tree.map(lambda x: x.astype(dtype), geometry)

    def end(self, axis: int, outward: int) -> End:
        return self.ends[axis][outward > 0]

    def with_links_packed(self, pack: Callable[[Array], Array]) -> "Geometry":
        def packed(links: Links) -> Links:
            weight, share, area = (pack(jnp.asarray(x)) for x in links)
            return Links(weight, jnp.where(share > 0, share, 0.5), area)  # Margins hold zeros.

        return self._replace(links=tuple(map(packed, self.links)))


_Axis = tuple[AnyArray, Links, tuple[End, End]]


def _even(h: float) -> _Axis:
    one = np.ones(1)
    return one, Links(one / h**2, one / 2, one / h), (End(one / h, one * h),) * 2


def _uneven(cells: Cells, wraps: bool, dtype: np.dtype) -> _Axis:
    """The volumes, the links and the ends of one axis alone."""
    faces: Any = cells.faces
    xp: ModuleType = np if checks.is_concrete(faces) else jnp
    faces = np.asarray(faces, np.float64) if xp is np else jnp.asarray(faces, dtype)
    widths, is_flat = xp.diff(faces), cells.geometry == "flat"
    if xp is jnp:
        ok = checks.in_range(widths, positive=True) & (is_flat | (faces[0] >= 0))
        widths = guards.guard(widths, ok, RULE_OF_FACES)

    def as_unit(size: Any) -> Any:
        return size if xp is np else lax.stop_gradient(size)  # It cancels in the equation.

    radii = xp.ones_like(faces) if is_flat else faces / as_unit(faces[-1])
    low, high = radii[:-1], radii[1:]
    volumes = widths * mean_area(low, high, cells.geometry)
    unit = as_unit(volumes.max())

    def area(radius: Any) -> Any:
        return mean_area(radius, radius, cells.geometry) / unit

    following = xp.concatenate([widths[1:], widths[:1] if wraps else widths[-1:]])
    distance = (widths + following) / 2
    links = Links(area(high) / distance, widths / 2 / distance, area((low + high) / 2))
    return (
        volumes / unit,
        links,
        (End(area(low[:1]), widths[:1]), End(area(high[-1:]), widths[-1:])),
    )
