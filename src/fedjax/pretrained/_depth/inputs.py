"""What the networks are given: the photograph, the samples, and plain interpolations of them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, spatial

from fedjax.pretrained._depth.interpolation import delaunay

# The pixels in a square of this side share a list of the samples nearest to its centre.
BLOCK, NEIGHBOURS = 4, 12


class Inputs(NamedTuple):
    """One scene, or with a leading axis a batch. The depth has a deviation of about 1.

    The fields are NumPy arrays while they are prepared, and JAX arrays inside a network.
    """

    guide: Any  # (3, height, width)
    nearest: Any  # (4, height, width): the nearest sample's depth and colour
    linear: Any  # (4, height, width): the same by Delaunay interpolation
    distance: Any  # (height, width): to the nearest sample
    neighbours: Any  # (NEIGHBOURS, blocks): flat indices of samples

    def viewed(self, down: int, across: int, sign: int) -> "Inputs":
        """One scene, mirrored along its rows, its columns and its depth where these are −1."""
        mirrored = self.mirrored(down, across)
        return mirrored if sign > 0 else mirrored.negated()

    def negated(self) -> "Inputs":
        """One scene, with the sign of its depth changed."""
        signs = np.array([-1, 1, 1, 1], np.float32)[:, None, None]
        return self._replace(nearest=signs * self.nearest, linear=signs * self.linear)

    def mirrored(self, down: int, across: int) -> "Inputs":
        """One scene, mirrored along its rows and columns where these are −1. No plane is copied."""
        guide, nearest, linear, distance = (x[..., ::down, ::across] for x in self[:4])
        moved = np.arange(distance.size, dtype=np.int32).reshape(distance.shape)[::down, ::across]
        lists = self.neighbours.reshape(NEIGHBOURS, len(distance) // BLOCK, -1)[:, ::down, ::across]
        neighbours = moved.ravel()[lists].reshape(NEIGHBOURS, -1)
        return Inputs(guide, nearest, linear, distance, neighbours)


def prepared(depth: np.ndarray, known: np.ndarray, guide: np.ndarray) -> Inputs:
    """The inputs for a scene whose sides are multiples of `BLOCK`."""
    values = np.dstack([depth, guide]).astype(np.float32, copy=False)
    linear = _planes(delaunay(values, known))
    neighbours = _neighbours(known)
    distance, indices = ndimage.distance_transform_edt(~known, return_indices=True)
    nearest = _planes(values[tuple(indices)])
    return Inputs(
        _planes(values[..., 1:]), nearest, linear, distance.astype(np.float32), neighbours
    )


def _planes(image: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(image, -1, 0))


def _neighbours(known: np.ndarray) -> np.ndarray:
    blocks = np.indices([size // BLOCK for size in known.shape]).reshape(2, -1).T
    centres = BLOCK * blocks + (BLOCK - 1) / 2
    samples = np.flatnonzero(known).astype(np.int32)
    _, found = spatial.KDTree(np.argwhere(known)).query(centres, NEIGHBOURS)
    # If there are too few samples, the nearest one fills the list.
    return samples[np.where(found < samples.size, found, found[:, :1]).T]
