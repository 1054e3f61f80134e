"""Overlapping tiles, which bound the memory that a network needs for a large image."""

import itertools
from typing import NamedTuple

Region = tuple[slice, slice]


class Tile(NamedTuple):
    """A network reads the `window`, and its result is kept in the `core`."""

    window: Region
    core: Region

    @property
    def core_in_window(self) -> Region:
        rows, columns = (
            slice(core.start - window.start, core.stop - window.start)
            for window, core in zip(self.window, self.core, strict=True)
        )
        return rows, columns


def tiles(shape: tuple[int, ...], longest: int, halo: int, multiple: int = 1) -> list[Tile]:
    """Tiles whose cores cover `shape` without overlap.

    All windows have one shape, so that a network compiles once, and no side over `longest`. A
    window reaches at least `halo` pixels beyond its core, or else to the image's border. If all
    the given lengths are multiples of `multiple`, so are the corners of every window.
    """
    down, across = (_spans(size, longest, halo, multiple) for size in shape)
    return [Tile((y[0], x[0]), (y[1], x[1])) for y in down for x in across]


def _spans(size: int, longest: int, halo: int, multiple: int) -> list[tuple[slice, slice]]:
    """The windows and cores along one axis. The first and last core need a halo on one side."""
    if size <= longest:
        return [(slice(0, size), slice(0, size))]
    inner = size - 2 * halo
    count = -(-inner // (longest - 2 * halo))
    stride = multiple * -(-inner // (count * multiple))
    length = stride + 2 * halo
    starts = [min(index * stride, size - length) for index in range(count)]
    cuts = [0, *(start + halo for start in starts[1:]), size]
    return [
        (slice(start, start + length), slice(*cut))
        for start, cut in zip(starts, itertools.pairwise(cuts), strict=True)
    ]
