"""From sparse samples of depth and a photograph to a dense map, with the trained weights."""

import functools
import itertools
import logging

import jax
import numpy as np
from flax import nnx
from numpy.typing import ArrayLike

from fedjax.pretrained._depth.inputs import Inputs, prepared
from fedjax.pretrained._depth.networks import Diffusive, Direct
from fedjax.pretrained._depth.tiled_round import round_in_tiles
from fedjax.pretrained._depth.unet import MULTIPLE
from fedjax.pretrained._weights import trained

ROUNDS = 2
# A view of a scene: the step along its rows, that along its columns, and the sign of its depth.
VIEWS = (1, 1, 1), (-1, -1, -1), (1, -1, 1), (-1, 1, -1)
# A round takes about 700 bytes for each pixel if it runs in one piece, so larger scenes are tiled.
MOST_AT_ONCE = 2_000_000
MOST_PIXELS = 25_000_000

_LOG = logging.getLogger("fedjax.pretrained")


def complete(
    depth: ArrayLike,
    known: ArrayLike,
    guide: ArrayLike,
    *,
    network: Direct | None = None,
    rounds: int = ROUNDS,
    views: int = 2,
) -> np.ndarray:
    """The dense map. It keeps the samples, and follows their unit and offset.

    Args:
        depth: Depth or disparity, of shape (height, width). Unknown pixels may hold NaN.
        known: Boolean, of the same shape.
        guide: The photograph, of shape (height, width, 3), in [0, 1].
        network: By default, the trained diffusion network.
        rounds: How often the network improves its estimate.
        views: How many `VIEWS` of the scene (mirrored, or with its depth negated) each round
            averages, from 1 to 4.

    Returns:
        A NumPy array: float32 if that holds every value of the depth's type, and else float64.
    """
    depth, known, guide = np.asarray(depth), np.asarray(known), np.asarray(guide)
    _check(depth, known, guide)
    if rounds < 1 or not 1 <= views <= len(VIEWS):
        raise ValueError(f"Need rounds ≥ 1 and 1 ≤ views ≤ 4, got {rounds} and {views}.")
    samples = depth[known].astype(np.float64)
    low, extent = samples.min(), np.ptp(samples)
    result = np.full(depth.shape, low)
    if extent > 0 and not known.all():
        unit = (samples - low) / extent  # Whatever the unit, squares of these cannot overflow.
        standard = np.zeros(depth.shape, np.float32)
        standard[known] = (unit - unit.mean()) / unit.std()
        network = nnx.merge(*trained(Diffusive, "depth")) if network is None else network
        dense = _estimate(network, standard, known, guide, rounds, views).astype(np.float64)
        result += extent * (dense * unit.std() + unit.mean()).clip(0, 1)
    result[known] = samples
    return result.astype(np.result_type(depth.dtype, np.float32))


def _check(depth: np.ndarray, known: np.ndarray, guide: np.ndarray) -> None:
    if depth.ndim != 2:
        raise ValueError(f"depth must have shape (height, width), got {depth.shape}.")
    if depth.size > MOST_PIXELS:
        raise ValueError(
            f"The depth map has {depth.size / 1e6:.1f} megapixels, and the limit is "
            f"{MOST_PIXELS / 1e6:g}. Scale the scene down, or complete it in parts."
        )
    if depth.dtype.kind not in "iuf":
        raise TypeError(f"depth must hold real numbers, got {depth.dtype}.")
    if known.dtype != bool:
        raise TypeError(f"known must be boolean, got {known.dtype}. Pass, say, depth > 0.")
    if known.shape != depth.shape:
        raise ValueError(f"known has shape {known.shape}, but depth has {depth.shape}.")
    if guide.shape != (*depth.shape, 3):
        raise ValueError(f"guide must have shape {(*depth.shape, 3)}, got {guide.shape}.")
    if not known.any():
        raise ValueError("No pixel is known, so there is nothing to complete the depth from.")
    if not np.isfinite(depth[known]).all():
        raise ValueError("depth must be finite at the known pixels.")
    # Resampling overshoots a little.
    if not (guide.min() >= -0.25 and guide.max() <= 1.25):
        raise ValueError(
            f"guide must lie in [0, 1], got {guide.min()} to {guide.max()}. "
            "Divide an 8-bit photograph by 255."
        )


def _estimate(
    network: Direct,
    depth: np.ndarray,
    known: np.ndarray,
    guide: np.ndarray,
    rounds: int,
    views: int,
) -> np.ndarray:
    height, width = depth.shape
    _LOG.info("Triangulating %s samples", f"{known.sum():,}")
    inputs = prepared(*map(_mirrored, (depth, known, guide.astype(np.float32, copy=False))))
    graph, parameters = nnx.split(network)
    # Successive rounds take different views, so that their errors differ.
    turns = enumerate(itertools.cycle(VIEWS), 1)
    estimate = inputs.linear[0]
    for _ in range(rounds):
        total = np.zeros_like(estimate)
        for number, (down, across, sign) in itertools.islice(turns, views):
            label = f"Pass {number} of {rounds * views}"
            _LOG.info(label)
            start = sign * estimate[::down, ::across]
            if estimate.size <= MOST_AT_ONCE:
                result = _round(graph, parameters, inputs.viewed(down, across, sign), start)
            else:
                result = round_in_tiles(network, inputs.mirrored(down, across), sign, start, label)
            total += sign * np.asarray(result)[::down, ::across]
        estimate = total / views
    return estimate[:height, :width]


def _mirrored(image: np.ndarray) -> np.ndarray:
    """Extended to a size that the U-Net takes."""
    widths = [(0, -size % MULTIPLE if axis < 2 else 0) for axis, size in enumerate(image.shape)]
    return np.pad(image, widths, "symmetric")


@functools.partial(jax.jit, static_argnums=0)
def _round(
    graph: nnx.GraphDef, parameters: nnx.State, inputs: Inputs, estimate: jax.Array
) -> jax.Array:
    batch = jax.tree.map(lambda x: x[None], (inputs, estimate))
    return nnx.merge(graph, parameters)(*batch)[0]
