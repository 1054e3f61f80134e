"""Depth maps in files: which pixels are samples, and a result of the same unit and type."""

import dataclasses
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import metadata, reading, writing
from .page import Page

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

    @classmethod
    def of_page(cls, page: Page, marker: float | None = None) -> "DepthMap":
        """Without a `marker` or a no-data tag, 0 is unknown, unless NaN or infinities mark gaps."""
        values, opaque = page.pixels[..., 0], page.pixels[..., page.colours :].all(-1)
        if marker is None:
            is_marked = not (np.isnan(page.no_data) and np.isfinite(values).all())
            marker = page.no_data if is_marked else 0
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):  # The pixels hold it rounded to their type.
                marker = float(values.dtype.type(marker))
        known = np.isfinite(values) & opaque & (values != marker) & (values != page.no_data)
        if page.pixels.shape[-1] > 1:
            extras = page.extras | {"icc_profile": None}
            tags = page.tags | _GREY | {"description": None}
            page = dataclasses.replace(
                page, pixels=values[..., None], colours=1, tags=tags, extras=extras
            )
        return cls(page, known, marker)

    @property
    def values(self) -> np.ndarray:
        return self.page.pixels[..., 0]

    def filled(self, estimate: np.ndarray) -> np.ndarray:
        """The samples, and between them `estimate` in their type. No value reads as unknown."""
        samples, dtype = self.values[self.known], self.values.dtype
        estimate = np.clip(estimate, samples.min(), samples.max())
        result = (estimate if dtype.kind == "f" else np.round(estimate)).astype(dtype)
        for marker in (self.marker, self.page.no_data):
            if (clash := result == marker).any():  # Samples then lie on both sides of it.
                side = np.where(estimate[clash] < marker, -1, 1)
                if dtype.kind == "f":
                    result[clash] = np.nextafter(result[clash], (side * np.inf).astype(dtype))
                else:
                    result[clash] = marker + side
        result[self.known] = samples
        return result


def read_page(path: Path) -> Page:
    """The only picture in an image file or a .npy file."""
    if not path.is_file():
        raise SystemExit(f"{path} is not a file." if path.exists() else f"{path} does not exist.")
    pages = [_read_array(path)] if path.suffix.lower() == ".npy" else reading.read(path)
    shape = pages[0].pixels.shape[-3:]
    if (count := sum(int(np.prod(page.pixels.shape[:-3])) for page in pages)) > 1:
        raise SystemExit(
            f"{path} holds {count} pictures. Save the one to use in a file of its own."
        )
    return dataclasses.replace(pages[0], pixels=pages[0].pixels.reshape(shape))


def _read_array(path: Path) -> Page:
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file)
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot read {path} as an array: {error}") from None
    pixels = array.astype(array.dtype.newbyteorder("="))
    while pixels.ndim > 2 and len(pixels) == 1:
        pixels = pixels[0]
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    is_picture = pixels.ndim == 3 and pixels.shape[-1] in (1, 3) and pixels.size
    if not is_picture or pixels.dtype.kind not in "buif":
        raise SystemExit(
            f"{path} holds {array.dtype} of shape {array.shape}. "
            "Save real numbers of shape (height, width), or (height, width, 3) for colours."
        )
    tags = _GREY | {"extratags": [(metadata.ORIENTATION, "H", 1, 1, True)]}
    return Page(pixels, pixels.shape[-1], tags)


def is_grey(page: Page) -> bool:
    """Whether it has one band, or the same values in each."""
    return page.colours == 1 or (page.pixels[..., : page.colours] == page.pixels[..., :1]).all()


def read(path: Path, marker: float | None = None) -> DepthMap:
    page = read_page(path)
    if not is_grey(page):
        raise NotDepthError(f"{path} has {page.colours} channels, but a depth map has one.")
    if path.suffix.lower() not in _TYPES:
        raise NotDepthError(
            f"{path} is not in a format that keeps depth exactly: {', '.join(_TYPES)}."
        )
    if page.pixels.dtype == bool:
        raise SystemExit(f"{path} has one bit a pixel, so it is a mask and not a depth map.")
    with path.open("rb") as file:
        header = re.match(rb"P[25](?:(?:\s|#[^\n]*\n)+(\d+)){3}", file.read(4096))
    if header and int(header[1]) not in (255, 65535):  # Pillow stretches the values to these.
        raise SystemExit(
            f"{path} has the maximum {int(header[1])}, so reading it would change its unit. "
            "Save it with 255 or 65535."
        )
    return DepthMap.of_page(page, marker)


def require_format(path: Path, dtype: np.dtype) -> None:
    suffix = path.suffix.lower()
    suitable = [name for name, types in _TYPES.items() if types is None or dtype.name in types]
    if suffix not in suitable:
        raise SystemExit(
            f"{path} cannot hold {dtype} depth exactly. Its suffix may be {', '.join(suitable)}."
        )


def write(page: Page, values: np.ndarray, path: Path) -> None:
    """Write `values` with the metadata of `page`. The file appears whole or not at all."""
    if path.suffix.lower() != ".npy":
        writing.write([dataclasses.replace(page, pixels=values[..., None])], path)
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            np.save(draft := Path(folder) / "draft.npy", values)
            draft.replace(path)
    except OSError as error:
        raise SystemExit(f"Cannot write {path}: {error}") from None
    if lost := page.metadata | ({"orientation"} if page.orientation != 1 else set()):
        print(f"{path.name} does not keep the input's {', '.join(sorted(lost))}.", file=sys.stderr)
