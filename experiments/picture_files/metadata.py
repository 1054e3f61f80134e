"""What an image file holds beside its pixels, so that a copy can keep it or name what it lost."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from . import colour_space

ORIENTATION, NO_DATA = 274, 42113
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GEOTIFF = (33550, 33922, 34264, 34735, 34736, 34737, 42112, NO_DATA, 50844)
# Tags that stay true of new pixels: names, camera, position, date, author, XMP and copyright.
_DESCRIPTIVE = (269, 271, 272, 285, 286, 287, 306, 315, 316, 700, 33432)
# The white point and the primaries stay true too. The tone curves depend on the bit depth.
_CHROMATICITIES, _TONE_CURVES = (318, 319), (291, 301)
# The other tags below this number say how the pixels are stored.
_FIRST_PRIVATE_TAG = 32768
_TIFF_NAMES = dict.fromkeys(_GEOTIFF, "GeoTIFF tags") | {
    700: "XMP",
    34665: "EXIF",
    34675: "ICC profile",
}
_PILLOW_NAMES = {"icc_profile": "ICC profile", "dpi": "DPI", "xmp": "XMP", "comment": "comment"}
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}  # By TIFF's code for the unit: inches, or centimetres.


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF_STARTS


def kept_tags(page: tifffile.TiffPage) -> list[tuple[Any, ...]]:
    """The georeference, the chromaticities and the descriptive tags, as tifffile's `extratags`."""
    # Text is copied as its bytes. Numbers cannot be, since the copy's byte order may differ.
    return [
        tag.astuple() if isinstance(tag.value, str) else (*tag.astuple()[:3], tag.value, True)
        for tag in page.tags
        if tag.code in _GEOTIFF + _DESCRIPTIVE + _CHROMATICITIES
    ]


def dpi_of(page: tifffile.TiffPage) -> tuple[float, ...] | None:
    factor = _UNITS_PER_INCH.get(page.resolutionunit)
    if factor is None or "XResolution" not in page.tags:
        return None
    return tuple(factor * dots for dots in page.resolution)


def no_data_value(page: tifffile.TiffPage) -> float:
    """The value that marks a GeoTIFF's missing pixels, or else NaN."""
    try:
        value = float(page.tags.valueof(NO_DATA, "nan"))
    except ValueError:
        return np.nan
    with np.errstate(over="ignore"):  # The pixels hold it rounded to their type.
        return float(np.array(value, page.dtype)) if np.dtype(page.dtype).kind == "f" else value


def frame_durations(image: Image.Image) -> list[float]:
    durations = []
    for index in range(getattr(image, "n_frames", 1)):
        image.seek(index)
        image.load()  # Only now does a WebP frame tell its duration.
        durations.append(image.info.get("duration", 0))
    return durations


def maximum_kind(maximum: int | None) -> frozenset[str]:
    """The name of an unusual white, as a kind of metadata."""
    return frozenset({f"maximum of {maximum}"} if maximum else ())


def kinds_in(path: Path) -> frozenset[str]:
    """The names of the kinds of metadata in a file's first page."""
    if is_tiff(path):
        with tifffile.TiffFile(path) as file:
            return _kinds_in_tiff(file.pages.first)
    try:
        with Image.open(path) as image:
            image.load()
            kinds = {name for key, name in _PILLOW_NAMES.items() if image.info.get(key)}
            present = {
                "EXIF": set(image.getexif()) - {ORIENTATION},
                "text": set(getattr(image, "text", ())) - {"XML:com.adobe.xmp"},
                "frame durations": getattr(image, "n_frames", 1) > 1 and image.info.get("duration"),
            }
    except OSError:  # Pillow writes some formats that it cannot read, such as PDF.
        return frozenset()
    kinds |= colour_space.kinds_in(path)
    return frozenset(kinds | {name for name, value in present.items() if value})


def _kinds_in_tiff(page: tifffile.TiffPage) -> frozenset[str]:
    kinds = {
        _TIFF_NAMES.get(tag.code, f"TIFF tag {tag.name}")
        for tag in page.tags
        if tag.code in _DESCRIPTIVE + _CHROMATICITIES + _TONE_CURVES
        or tag.code >= _FIRST_PRIVATE_TAG
    }
    present = {"DPI": dpi_of(page), "description": page.description and not page.is_shaped}
    return frozenset(kinds | {name for name, value in present.items() if value})
