"""One picture of a file: its pixels, and what a copy needs to know about them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .extremes import ordinary_range
from .messages import tell
from .metadata import ORIENTATION, maximum_kind

# How many colour channels each of TIFF's photometric interpretations has.
COLOURS = {"minisblack": 1, "miniswhite": 1, "rgb": 3, "separated": 4}


@dataclasses.dataclass
class Page:
    """Pixels of shape (..., height, width, samples). Samples beyond the colours are alpha."""

    pixels: np.ndarray
    colours: int
    tags: dict[str, Any]  # Arguments of tifffile's `write`.
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)  # Those of Pillow's `save`.
    metadata: frozenset[str] = frozenset()  # The kinds that its file held.
    no_data: float = np.nan  # Pixels of this value are missing, like those that are NaN.
    maximum: int | None = None  # White, where the file names an unusual one or an unusual depth.
    scale: float = 1.0  # The unit that the header of a PFM names. The pixels are as stored.
    png_chunks: tuple[bytes, ...] = ()  # Those that say what the colours mean.

    @classmethod
    def plain(cls, pixels: np.ndarray) -> "Page":
        """Upright grey or RGB pixels of shape (height, width, 1 or 3), without metadata."""
        is_colour = pixels.shape[-1] == 3
        tags = {
            "photometric": "rgb" if is_colour else "minisblack",
            "planarconfig": "contig" if is_colour else None,
            "iccprofile": None,
            "extratags": [(ORIENTATION, "H", 1, 1, True)],
        }
        return cls(pixels, pixels.shape[-1], tags)

    def of_depth(self, bits: int) -> "Page":
        """The page, noting that its unsigned values have `bits` bits, if their type has more."""
        if self.pixels.dtype.kind != "u" or bits >= 8 * self.pixels.itemsize:
            return self
        maximum = 2**bits - 1
        tags = self.tags | {"bitspersample": bits, "compression": None}  # tifffile cannot do both.
        kinds = self.metadata | maximum_kind(maximum)
        return dataclasses.replace(self, tags=tags, metadata=kinds, maximum=maximum)

    @property
    def squeezed(self) -> np.ndarray:
        """The pixels, without the axis of samples if there is only one."""
        return self.pixels[..., 0] if self.pixels.shape[-1] == 1 else self.pixels

    @property
    def orientation(self) -> int:
        """EXIF's code for how a viewer turns the pixels. Viewers ignore an invalid one."""
        code = self.tags["extratags"][0][3]
        return int(code) if code in range(1, 9) else 1

    @property
    def white(self) -> float:
        """The full scale: of the usual ones, the least that suits the ordinary values."""
        if self.maximum:
            return self.maximum
        if self.pixels.dtype.itemsize == 1:
            return 1 if self.pixels.dtype == bool else 255
        colours = self.pixels[..., : self.colours]
        values = np.append(colours[self._is_ordinary(colours)].astype(float), 0)
        if self.pixels.dtype.kind == "f":  # Noise may reach far beyond their nominal range.
            span = np.ptp(np.append(np.percentile(values, [2, 98]), 0))
            return 1 if span < 2.5 else 255 if span < 640 else span
        return next(2**n - 1 for n in (8, 10, 12, 14, 16, 24, 32, 65) if np.ptp(values) < 2**n)

    def in_unit_range(self) -> np.ndarray:
        """The first plane's colours in [0, 1], of shape (height, width, 1 or 3).

        No-data and extreme values do not count for the range, and are clipped to it.
        """
        stored = self.pixels.reshape(-1, *self.pixels.shape[-3:])[0, ..., : self.colours]
        black, white, values = 0.0, self.white, stored.astype(float)
        if stored.dtype.kind in "if":
            ordinary = values[self._is_ordinary(stored)]
            low, median, high = np.percentile(ordinary if ordinary.size else 0, [0, 50, 100])
            values[~np.isfinite(values)] = median
            if stored.dtype.kind == "i":
                black = min(low, 0)
            elif low < high and not -0.1 * white <= median <= 1.1 * white:  # As kelvins are.
                black, white = low, high - low
        values = (np.clip(values, black, black + white, out=values) - black) / white
        if self.tags["photometric"] == "separated":
            return (1 - values[..., :3]) * (1 - values[..., 3:])
        values = 1 - values if self.tags["photometric"] == "miniswhite" else values
        return values if self.colours == 3 else values[..., :1]

    def filtered(self, function: Callable[[np.ndarray], np.ndarray]) -> "Page":
        """With `function` applied to each colour plane in float64, and kept within its range.

        Missing and extreme pixels reach `function` as NaN, and keep their values.
        """
        pixels, extremes = self.pixels.copy(), []
        planes = np.moveaxis(pixels, -1, 0)[: self.colours]
        for index in np.ndindex(planes.shape[:-2]):
            stored = planes[index]
            if (ordinary := self._is_ordinary(stored)).any():
                extremes.append(stored[self._is_present(stored) & ~ordinary])
                plane = np.where(ordinary, stored.astype(float), np.nan)
                result = np.clip(function(plane)[ordinary], np.nanmin(plane), np.nanmax(plane))
                stored[ordinary] = result if pixels.dtype.kind == "f" else np.round(result)
        if count := sum(map(len, extremes)):
            tell(
                f"Values far from all others, such as {np.concatenate(extremes)[0]!s}, "
                f"are left as they are ({count:,} in all)."
            )
        return dataclasses.replace(self, pixels=pixels)

    def _is_present(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values) & (values != self.no_data)

    def _is_ordinary(self, values: np.ndarray) -> np.ndarray:
        """Which of `values` are neither missing nor extreme."""
        if not (present := self._is_present(values)).any():
            return present
        low, high = ordinary_range(values[present])
        return present & (low <= values) & (values <= high)
