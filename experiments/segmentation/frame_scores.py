"""Run one method over all frames, and time it."""

import time
from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

# From one frame's coarse logits and its 8-bit image to a score for each pixel and class.
Method = Callable[[np.ndarray, np.ndarray], ArrayLike]


def labels_and_seconds(
    method: Method, logits: ArrayLike, images: np.ndarray
) -> tuple[np.ndarray, float]:
    """The best classes, and the median CPU time of a frame. The median leaves out compiling."""
    labels, seconds = [], []
    for frame in zip(np.asarray(logits), images, strict=True):
        start = time.process_time()
        scores = np.asarray(method(*frame))
        seconds.append(time.process_time() - start)
        labels.append(scores.argmax(-1).astype(np.uint8))
    return np.stack(labels), float(np.median(seconds))
