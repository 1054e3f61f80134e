"""Interpolation that ignores the photograph: the networks' starting point."""

import functools

import numpy as np
from scipy import interpolate, ndimage, spatial

from fedjax.pretrained._tiles import Region, tiles

# To bound Qhull's memory, more samples than this are triangulated in tiles.
MOST_CORNERS = 1_000_000
LONGEST, HALO = 768, 64
# A tile also gets about this many samples from all over the scene, which span the widest holes.
FAR_CORNERS = 20_000


def nearest(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each pixel takes the nearest sample. `values` may have channels."""
    indices = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(indices)]


def delaunay(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Linear on the samples' triangles, and the nearest sample outside them."""
    result = nearest(values, known)
    # Samples that others surround are corners of no triangle that holds an unknown pixel.
    corners = known & ~ndimage.binary_erosion(known, np.ones((3, 3), bool))
    points = np.argwhere(corners)
    parts = tiles(known.shape, LONGEST, HALO)
    if len(points) <= MOST_CORNERS:
        _interpolate(result, known, points, [tile.core for tile in parts])
        return result
    for window, core in parts:
        is_chosen = np.zeros_like(corners)
        is_chosen[*points[:: len(points) // FAR_CORNERS].T] = True
        is_chosen[window] = corners[window]
        _interpolate(result, known, np.argwhere(is_chosen), [core])
    return result


class _Triangulation(spatial.Delaunay):
    """SciPy inverts each triangle's matrix in LAPACK, whose threads crawl on a busy machine."""

    @functools.cached_property
    def transform(self) -> np.ndarray:
        """As in SciPy: T⁻¹ above r, where T c = x − r gives the barycentric coordinates c of x."""
        first, second, last = np.moveaxis(self.points[self.simplices], 1, 0)
        (a, c), (b, d) = (first - last).T, (second - last).T
        determinant = a * d - b * c  # It is exact, since the corners are whole numbers.
        determinant[determinant == 0] = np.nan  # So SciPy skips a triangle without area.
        inverse = np.stack([d, -b, -c, a], 1) / determinant[:, None]
        return np.ascontiguousarray(np.hstack([inverse, last]).reshape(-1, 3, 2))


def _interpolate(
    result: np.ndarray, known: np.ndarray, points: np.ndarray, regions: list[Region]
) -> None:
    """Overwrite the unknown pixels of `regions` that lie in a triangle of the known `points`."""
    try:
        linear = interpolate.LinearNDInterpolator(_Triangulation(points), result[*points.T])
    except spatial.QhullError:  # The samples lie on one line.
        return
    for region in regions:
        part, unknown = result[region], ~known[region]
        inside = linear(np.argwhere(unknown) + np.array([[axis.start for axis in region]]))
        part[unknown] = np.where(np.isnan(inside), part[unknown], inside)
