"""Finds values that lie far from all others, such as a no-data marker that no tag declares."""

import numpy as np

# A gap in the sorted values cuts off those beyond it, if it is so many times their spread. In
# general it must be huge, because a bright object on a quiet background lies beyond a gap too.
_GAP = 1e5
# Such an object has many different values, and markers have few. Before those, less suffices.
_MOST_MARKERS, _GAP_TO_A_MARKER = 3, 40
# The limits of an integer type are the usual markers, and cannot lie far off.
_GAP_TO_A_LIMIT = 4


def ordinary_range(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of some finite `values`, leaving out the extreme ones.

    The spread is the distance between the quartiles of the *distinct* values. A marker thus counts
    only once, even if it covers most of the picture.
    """
    if values.dtype.itemsize == 1:
        return float(values.min()), float(values.max())
    levels = np.unique(values).astype(float)
    lower, upper = len(levels) // 4, len(levels) - 1 - len(levels) // 4
    factors = np.full(len(levels) - 1, _GAP)
    factors[:_MOST_MARKERS] = factors[-_MOST_MARKERS:] = _GAP_TO_A_MARKER
    if values.dtype.kind != "f":
        limits = np.iinfo(values.dtype)
        is_signed_least = (levels[:-1] == limits.min) & (limits.min < 0)
        factors[is_signed_least | (levels[1:] == limits.max)] = _GAP_TO_A_LIMIT
    with np.errstate(over="ignore"):
        cuts = np.flatnonzero(np.diff(levels) > factors * (levels[upper] - levels[lower]))
    first = cuts[cuts < lower].max(initial=-1) + 1
    last = cuts[cuts >= upper].min(initial=len(levels) - 1)
    return levels[first], levels[last]
