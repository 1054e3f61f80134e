"""Fits pages to what the result's format can hold."""

from pathlib import Path

import numpy as np
from PIL import Image

from . import tiff
from .messages import USE_TIFF, tell
from .page import COLOURS, Page


def fitted(pages: list[Page], path: Path) -> list[Page]:
    """`pages` as the format of `path` can hold them. What it cannot is named, or refused."""
    suffix, first = path.suffix.lower(), pages[0]
    if suffix in tiff.SUFFIXES:
        return pages
    kind = Image.registered_extensions().get(suffix)
    if kind not in Image.SAVE:
        raise SystemExit(f"{path} needs the suffix of an image format, such as .png or .tif.")
    shape, dtype = first.pixels.shape, first.pixels.dtype
    animates = kind in ("PNG", "GIF", "WEBP") and dtype == np.uint8
    alike = all((p.pixels.shape, p.pixels.dtype) == (shape, dtype) for p in pages)
    if len(shape) > 3 or (len(pages) > 1 and not (animates and alike)):
        raise SystemExit(f"{kind} cannot hold this file's pages. {USE_TIFF}")
    photometric = first.tags["photometric"]
    if first.colours != COLOURS.get(photometric) or shape[-1] > first.colours + 1:
        raise SystemExit(f"{kind} cannot hold this file's {shape[-1]} channels. {USE_TIFF}")
    if dtype.kind == "i" or not np.isfinite(first.pixels).all():
        raise SystemExit(f"{kind} cannot hold signed values or NaN, as in this {dtype}. {USE_TIFF}")
    deep = dtype == np.uint16 and (kind == "PNG" or (kind == "PPM" and shape[-1] == 1))
    flat = kind in ("JPEG", "PPM", "BMP") and shape[-1] > first.colours
    inks = photometric == "miniswhite" or (photometric == "separated" and kind != "JPEG")
    if kind in ("JPEG", "GIF"):
        tell(f"{kind} is lossy, so the values are not kept exactly.")
    if not (flat or inks) and (deep or dtype in (np.uint8, bool)):
        return pages
    lost = "the alpha" if flat else f"{photometric} colours" if inks else f"the type {dtype}"
    tell(f"{kind} cannot hold {lost}, so the result has 8 bits and no alpha. {USE_TIFF}")
    reduced = [np.uint8(np.round(255 * page.in_unit_range())) for page in pages]
    tags = first.tags | {"photometric": "rgb" if reduced[0].shape[-1] == 3 else "minisblack"}
    extras = first.extras
    if photometric == "separated":  # A profile for inks would misdescribe RGB.
        tags, extras = tags | {"iccprofile": None}, extras | {"icc_profile": None}
    return [Page(pixels, pixels.shape[-1], tags, extras, first.metadata) for pixels in reduced]
