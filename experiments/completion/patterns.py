"""Which pixels a sensor measures."""

import numpy as np

Shape = tuple[int, ...]


def points(shape: Shape, rng: np.random.Generator, share: float) -> np.ndarray:
    return rng.random(shape) < share


def scan_lines(
    shape: Shape, rng: np.random.Generator, gap: int = 16, share: float = 0.5, tilt: float = 0.05
) -> np.ndarray:
    """A `share` of the pixels on lines `gap` rows apart, as from a spinning LiDAR."""
    rows, columns = np.indices(shape)
    on_line = (rows + np.int32(tilt * columns) + rng.integers(gap)) % gap == 0
    return on_line & points(shape, rng, share)


def holes(shape: Shape, rng: np.random.Generator, radius: float = 20) -> np.ndarray:
    """All but random discs, which cover about a quarter of the image."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    known = np.ones(shape, bool)
    for _ in range(max(1, round(0.09 * known.size / radius**2))):
        row, column = rng.uniform(0, shape)
        known &= (rows - row) ** 2 + (columns - column) ** 2 > radius**2
    return known
