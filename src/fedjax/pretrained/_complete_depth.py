"""`complete_depth`: the trained depth model, for one scene."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fedjax._core.jax_internals import Tracer
from fedjax.pretrained._depth.rounds import complete


def complete_depth(depth: ArrayLike, known: ArrayLike, guide: ArrayLike) -> np.ndarray:
    """Fill in a sparse depth map, guided by a photograph, with a trained diffusion network.

    The result keeps every sample exactly, stays within the samples' range, and has their unit.
    The first call at each size compiles. A large scene is processed in tiles, and one of more
    than 25 megapixels is refused. Progress goes to the logger `fedjax.pretrained`, at level INFO.

    Part of the work is a triangulation in SciPy, so this function cannot run under `jax.jit`,
    `jax.vmap` or `jax.grad`. `fedjax.inpaint` and the `Inpaint` layers can.

    Args:
        depth: Depth or disparity in any unit, as integers or floats of shape (height, width).
            Unknown pixels are not read, and may hold NaN. The masked pixels of a masked array are
            unknown.
        known: A boolean array of the same shape, which is true where `depth` holds a sample.
        guide: A photograph of the same view, with values in [0, 1]. Its shape is
            (height, width, 3) for RGB, and (height, width) or (height, width, 1) for grey.

    Returns:
        The dense map, as a NumPy array. Its type is float32 if that holds every value of the
        depth's type, and otherwise float64.

    Raises:
        TypeError: If `known` is not boolean, or an argument is traced.
        ValueError: If the shapes differ, no pixel is known, a sample is not finite, the
            photograph is not in [0, 1], or the scene is too large.

    Example:
        >>> guide = np.zeros((32, 32))
        >>> guide[:, 16:] = 1.0
        >>> depth = np.zeros((32, 32))
        >>> depth[4::8, 4], depth[4::8, 20] = 2.0, 5.0
        >>> dense = fedjax.pretrained.complete_depth(depth, depth > 0, guide)
        >>> dense[16, 14:18].round()
        array([2., 2., 5., 5.])
    """
    if any(isinstance(array, Tracer) for array in (depth, known, guide)):
        raise TypeError(
            "complete_depth triangulates the samples in SciPy, so it cannot run under jit, vmap or "
            "grad. Call it on each scene in turn, or use fedjax.inpaint, which can."
        )
    if np.ma.is_masked(guide):
        raise TypeError("guide is a masked array, but every pixel is read. Pass guide.filled(…).")
    known = np.ma.filled(known, False)
    if np.ma.is_masked(depth) and known.dtype == bool and known.shape == np.shape(depth):
        known = known & ~np.ma.getmaskarray(depth)
    depth, guide = np.asarray(depth), np.asarray(guide)
    if depth.ndim == 2 and guide.shape in (depth.shape, (*depth.shape, 1)):
        guide = np.broadcast_to(np.atleast_3d(guide), (*depth.shape, 3))
    return complete(depth, known, guide)
