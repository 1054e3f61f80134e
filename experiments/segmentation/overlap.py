"""The mean intersection over union (IoU), as a score and as a loss."""

import jax
import jax.numpy as jnp
import numpy as np
from camvid import CLASSES, VOID
from jaxtyping import Array, Bool, Float, Integer
from scipy import ndimage

EDGE_WIDTH = 3


def mean_iou(
    found: Integer[np.ndarray, "*pixels"], labels: Integer[np.ndarray, "*pixels"]
) -> float:
    """In percent, over the classes that occur. The pixels of all frames are counted together."""
    pairs = (labels.astype(np.int32) * CLASSES + found)[labels != VOID]
    confusion = np.bincount(pairs, minlength=CLASSES**2).reshape(CLASSES, CLASSES)
    both = confusion.diagonal()
    either = confusion.sum(0) + confusion.sum(1) - both
    return float(100 * np.mean(both[either > 0] / either[either > 0]))


def near_edges(labels: Integer[np.ndarray, "frames h w"]) -> Bool[np.ndarray, "frames h w"]:
    """The pixels that have another label, void included, within `EDGE_WIDTH` rows and columns."""
    window = (1, 2 * EDGE_WIDTH + 1, 2 * EDGE_WIDTH + 1)
    return ndimage.maximum_filter(labels, window) != ndimage.minimum_filter(labels, window)


def class_shares(labels: Integer[Array, "h w"], shape: tuple[int, int]) -> Float[Array, "r c k"]:
    """Each class's share of each cell of a coarser grid. Void makes them sum to less than 1."""
    shares = jax.nn.one_hot(labels, CLASSES)
    for axis, cells in enumerate(shape):
        pixels = labels.shape[axis]
        member = np.arange(pixels) * cells // pixels == np.arange(cells)[:, None]
        mean = (member / member.sum(1, keepdims=True)).astype(np.float32)
        shares = jnp.moveaxis(jnp.tensordot(mean, shares, (1, axis)), 0, axis)
    return shares
