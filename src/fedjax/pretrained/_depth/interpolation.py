"""Interpolation that ignores the photograph: two baselines, and the networks' starting point."""

import numpy as np
from scipy import interpolate, ndimage, spatial


def nearest(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each pixel takes the nearest sample. `values` may have channels."""
    indices = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(indices)]


def delaunay(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Linear on the samples' triangles, and the nearest sample outside them."""
    result = nearest(values, known)
    # Samples that others surround are corners of no triangle that holds an unknown pixel.
    corners = known & ~ndimage.binary_erosion(known, np.ones((3, 3), bool))
    try:
        linear = interpolate.LinearNDInterpolator(np.argwhere(corners), values[corners])
    except spatial.QhullError:  # The samples lie on one line.
        return result
    inside = linear(np.argwhere(~known))
    result[~known] = np.where(np.isnan(inside), result[~known], inside)
    return result
