"""Points out samples of a depth map that are probably a marker for unknown depth."""

from pathlib import Path

import numpy as np

from .depth import DepthMap
from .extremes import ordinary_range
from .messages import tell

# The model computes in float32, on the range of all samples. If one is so many times as large as
# the ordinary ones, too few digits are left for them.
_LARGEST_RATIO = 1e4


def require_moderate(depth: DepthMap, path: Path) -> None:
    """Refuse samples so extreme that no gap could be filled well."""
    samples = depth.values[depth.known]
    low, high = ordinary_range(samples)
    for value in samples.min(), samples.max():
        if abs(float(value)) / _LARGEST_RATIO > max(-low, high) and not depth.known.all():
            raise SystemExit(
                f"{path} has the sample {value!s}, far from the others of {low:g} to {high:g}. "
                f"If that means unknown, pass {_flags(depth, value)}."
            )


def remark_on(depth: DepthMap, are_given: bool) -> None:
    """Say what was assumed, and name the suspects. `are_given` tells that the user set markers."""
    is_float = depth.values.dtype.kind == "f"
    if not are_given and is_float and depth.marker == 0 and (depth.values == 0).any():
        tell("Zeros count as unknown. If they are depths, pass --unknown nan.")
    is_zero_a_depth = are_given and np.isnan(depth.markers).any()
    levels, counts = np.unique(depth.values[depth.known], return_counts=True)
    low, high = ordinary_range(levels)
    for end in sorted({0, len(levels) - 1}):
        value, count, rest = levels[end], counts[end], np.delete(levels, end).astype(float)
        # As 2047 is in a Kinect's raw frames: further from the rest than they are from each other.
        is_apart = len(rest) > 3 and np.abs(rest - value).min() > np.ptp(rest)
        is_limit = not is_float and value.itemsize > 1 and value == np.iinfo(value.dtype).max
        is_suspect = (
            is_limit
            or not low <= value <= high
            or (count > 1 and (is_apart or count > depth.known.size / 2))
            or (count > 1 and value < 0 and not are_given)
        )
        if (value == 0 and not is_zero_a_depth) or (value != 0 and is_suspect):
            tell(
                f"{count} {'samples are' if count > 1 else 'sample is'} {value!s}. "
                f"If that means unknown, pass {_flags(depth, value)}."
            )


def _flags(depth: DepthMap, value: np.generic) -> str:
    """The flags that add `value` to the markers in use. A flag replaces the default, 0."""
    in_use = [m for m in depth.markers if m != depth.page.no_data and (depth.values == m).any()]
    return " ".join(f"--unknown={depth.values.dtype.type(m)!s}" for m in [*in_use, value])
