"""One picture of a file: its pixels, and what a copy needs to know about them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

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

    @property
    def orientation(self) -> int:
        """EXIF's code for how a viewer turns the pixels. Viewers ignore an invalid one."""
        code = self.tags["extratags"][0][3]
        return int(code) if code in range(1, 9) else 1

    @property
    def white(self) -> float:
        """The full scale: of the usual ones, the least that suits the values."""
        if self.pixels.dtype.itemsize == 1:
            return 1 if self.pixels.dtype == bool else 255
        values = self.pixels[..., : self.colours].astype(float)
        values = np.append(values[np.isfinite(values) & (values != self.no_data)], 0)
        if self.pixels.dtype.kind == "f":  # Noise may reach far beyond their nominal range.
            span = np.ptp(np.append(np.percentile(values, [2, 98]), 0))
            return 1 if span < 2.5 else 255 if span < 640 else span
        return next(2**n - 1 for n in (8, 10, 12, 14, 16, 24, 32, 65) if np.ptp(values) < 2**n)

    def in_unit_range(self) -> np.ndarray:
        """The first plane's colours in [0, 1], of shape (height, width, 1 or 3)."""
        values = self.pixels.reshape(-1, *self.pixels.shape[-3:])[0, ..., : self.colours]
        values = np.ma.masked_invalid(values.astype(float))
        black = min(values.min(), 0) if self.pixels.dtype.kind == "i" else 0
        values = np.clip((values.filled(np.ma.median(values)) - black) / self.white, 0, 1)
        if self.tags["photometric"] == "separated":
            return (1 - values[..., :3]) * (1 - values[..., 3:])
        values = 1 - values if self.tags["photometric"] == "miniswhite" else values
        return values if self.colours == 3 else values[..., :1]

    def filtered(self, function: Callable[[np.ndarray], np.ndarray]) -> "Page":
        """With `function` applied to each colour plane in float64, and kept within its range."""
        pixels = self.pixels.copy()
        planes = np.moveaxis(pixels, -1, 0)[: self.colours]
        for index in np.ndindex(planes.shape[:-2]):
            plane = planes[index].astype(float)
            plane[plane == self.no_data] = np.nan
            if (finite := np.isfinite(plane)).any():
                result = np.clip(function(plane)[finite], plane[finite].min(), plane[finite].max())
                planes[index][finite] = result if pixels.dtype.kind == "f" else np.round(result)
        return dataclasses.replace(self, pixels=pixels)


def squeezed(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels
