"""Depth maps in files: which pixels are samples, and a result of the same unit and type."""

import dataclasses
from pathlib import Path

import numpy as np

from . import writing
from .page import Page
from .reading import read_page

# The formats that keep values exactly, and the types that each holds. None stands for all.
_TYPES = {
    ".png": ("uint8", "uint16"),
    ".pgm": ("uint8", "uint16"),
    ".pfm": ("float32",),
    ".tif": None,
    ".tiff": None,
    ".npy": None,
}
_GREY = {
    "photometric": "minisblack",
    "planarconfig": None,
    "extrasamples": None,
    "iccprofile": None,
}


class NotDepthError(SystemExit):
    """The file is readable, but looks like a photograph."""


@dataclasses.dataclass
class DepthMap:
    page: Page  # Of one channel.
    known: np.ndarray
    marker: float  # The value that means unknown, as NaN and infinities always do.
    other_markers: tuple[float, ...] = ()

    @classmethod
    def of_page(cls, page: Page, marker: float | None = None, *others: float) -> "DepthMap":
        """Without a `marker` or a no-data tag, 0 is unknown, unless NaN or infinities mark gaps."""
        values, opaque = page.pixels[..., 0], page.pixels[..., page.colours :].all(-1)
        if marker is None:
            is_marked = not (np.isnan(page.no_data) and np.isfinite(values).all())
            marker = page.no_data if is_marked else 0
        markers = [marker, *others]
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):  # The pixels hold them rounded to their type.
                markers = [float(values.dtype.type(marker)) for marker in markers]
        known = np.isfinite(values) & opaque & ~np.isin(values, [*markers, page.no_data])
        if page.pixels.shape[-1] > 1:
            extras = page.extras | {"icc_profile": None}
            tags = page.tags | _GREY | {"description": None}
            page = dataclasses.replace(
                page, pixels=values[..., None], colours=1, tags=tags, extras=extras
            )
        return cls(page, known, markers[0], tuple(markers[1:]))

    @property
    def markers(self) -> tuple[float, ...]:
        return self.marker, *self.other_markers

    @property
    def values(self) -> np.ndarray:
        return self.page.pixels[..., 0]

    def filled(self, estimate: np.ndarray) -> np.ndarray:
        """The samples, and between them `estimate` in their type. No value reads as unknown."""
        samples, dtype = self.values[self.known], self.values.dtype
        estimate = np.clip(estimate, samples.min(), samples.max())
        result = (estimate if dtype.kind == "f" else np.round(estimate)).astype(dtype)
        markers = [*self.markers, self.page.no_data]
        clash = np.isin(result, markers)
        # Samples lie on both sides of such a value, so stepping off it stays within their range.
        moved, is_down = result[clash], estimate[clash] < result[clash]
        while (stuck := np.isin(moved, markers)).any():
            if dtype.kind == "f":
                stepped = np.nextafter(moved, np.where(is_down, -np.inf, np.inf).astype(dtype))
            else:
                stepped = np.where(is_down, moved - 1, moved + 1)
            moved = np.where(stuck, stepped, moved)
        result[clash] = moved
        result[self.known] = samples
        return result


def is_grey(page: Page) -> bool:
    """Whether it has one band, or the same values in each."""
    return page.colours == 1 or (page.pixels[..., : page.colours] == page.pixels[..., :1]).all()


def read(path: Path, marker: float | None = None, *others: float) -> DepthMap:
    page = read_page(path)
    if not is_grey(page):
        raise NotDepthError(f"{path} has {page.colours} channels, but a depth map has one.")
    if path.suffix.lower() not in _TYPES:
        raise NotDepthError(
            f"{path} is not in a format that keeps depth exactly: {', '.join(_TYPES)}."
        )
    if page.pixels.dtype == bool:
        raise SystemExit(f"{path} has one bit a pixel, so it is a mask and not a depth map.")
    return DepthMap.of_page(page, marker, *others)


def require_format(path: Path, dtype: np.dtype) -> None:
    suffix = path.suffix.lower()
    suitable = [name for name, types in _TYPES.items() if types is None or dtype.name in types]
    if suffix not in suitable:
        raise SystemExit(
            f"{path} cannot hold {dtype} depth exactly. Its suffix may be {', '.join(suitable)}."
        )


def write(page: Page, values: np.ndarray, path: Path) -> None:
    """Write `values` with the metadata of `page`. The file appears whole or not at all."""
    writing.write([dataclasses.replace(page, pixels=values[..., None])], path)
