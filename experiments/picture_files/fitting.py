"""Fits pages to what the result's format can hold."""

import dataclasses
from pathlib import Path

import numpy as np
from PIL import Image
from tifffile import EXTRASAMPLE

from . import tiff
from .messages import FORMATS, USE_TIFF, tell
from .metadata import maximum_kind
from .page import COLOURS, Page

# Pillow has one name for all of Netpbm's formats, and none for NumPy's.
_NAMES = {".pbm": "PBM", ".pgm": "PGM", ".pfm": "PFM", ".npy": "NPY"}


def fitted(pages: list[Page], path: Path) -> list[Page]:
    """`pages` as the format of `path` can hold them. What it cannot is named, or refused."""
    suffix, first = path.suffix.lower(), pages[0]
    kind = _NAMES.get(suffix) or Image.registered_extensions().get(suffix, "")
    if suffix not in _NAMES and kind not in Image.SAVE:
        raise SystemExit(f"{path} needs the suffix of a format that can be written: {FORMATS}.")
    require_unit(first, path)
    if suffix in tiff.SUFFIXES:
        return pages
    _require_layout(pages, kind)
    if kind in ("PFM", "NPY"):
        return [_as_array(first, kind)]
    dtype, photometric = first.pixels.dtype, first.tags["photometric"]
    if dtype.kind == "i" or not np.isfinite(first.pixels).all():
        raise SystemExit(f"{kind} cannot hold signed values or NaN, as in this {dtype}. {USE_TIFF}")
    if kind == "PBM" and dtype.kind != "b":
        raise SystemExit(f"PBM has one bit a pixel, so it cannot hold {dtype}. {USE_TIFF}")
    pages = [_with_straight_alpha(page, kind) for page in pages]
    if kind in ("JPEG", "GIF", "AVIF"):
        tell(f"{kind} is lossy, so the values are not kept exactly.")
    types = ["uint8"] + ["uint16"] * (kind in ("PNG", "PGM", "PPM"))
    types += ["bool"] * (kind not in ("PGM", "PPM"))
    flat = kind in ("JPEG", "PGM", "PPM", "BMP") and first.pixels.shape[-1] > first.colours
    inks = photometric == "miniswhite" or (photometric == "separated" and kind != "JPEG")
    if not (flat or inks) and dtype.name in types:
        if kind in ("PGM", "PPM") or all("bitspersample" not in page.tags for page in pages):
            return pages
        tell(f"{kind} cannot hold this bit depth, so the values are scaled to {dtype}. {USE_TIFF}")
        return [_at_full_scale(page) for page in pages]
    if kind == "PBM":  # Its white was zero.
        return [dataclasses.replace(Page.plain(~first.pixels), metadata=first.metadata)]
    lost = "the alpha" if flat else f"{photometric} colours" if inks else f"the type {dtype}"
    tell(f"{kind} cannot hold {lost}, so the result has 8 bits and no alpha. {USE_TIFF}")
    return [_in_eight_bits(page) for page in pages]


def require_unit(page: Page, path: Path) -> None:
    """Some programs multiply by a PFM's scale and others divide, so it can only be passed on."""
    if page.scale != 1 and path.suffix.lower() != ".pfm":
        raise SystemExit(
            f"{path} cannot hold the input's scale of {page.scale:g}. Name a .pfm file, which can."
        )


def _require_layout(pages: list[Page], kind: str) -> None:
    first = pages[0]
    shape, dtype = first.pixels.shape, first.pixels.dtype
    animates = kind in ("PNG", "GIF", "WEBP") and dtype == np.uint8
    alike = all((p.pixels.shape, p.pixels.dtype) == (shape, dtype) for p in pages)
    if len(shape) > 3 or (len(pages) > 1 and not (animates and alike)):
        raise SystemExit(f"{kind} cannot hold this file's pages. {USE_TIFF}")
    has_bands = first.colours != COLOURS.get(first.tags["photometric"])
    if has_bands or shape[-1] > first.colours + 1 or (kind in ("PBM", "PGM") and first.colours > 1):
        raise SystemExit(f"{kind} cannot hold this file's {shape[-1]} channels. {USE_TIFF}")


def _as_array(page: Page, kind: str) -> Page:
    """For the formats that hold bare grey or RGB values, which they must keep exactly."""
    pixels = page.pixels
    if pixels.shape[-1] > page.colours or page.tags["photometric"] not in ("minisblack", "rgb"):
        raise SystemExit(f"{kind} cannot hold alpha, inks or inverted grey. {USE_TIFF}")
    if kind == "NPY":
        return page
    if not np.can_cast(pixels.dtype, np.float32):
        raise SystemExit(f"PFM cannot hold {pixels.dtype} exactly. {USE_TIFF}")
    return dataclasses.replace(page, pixels=pixels.astype(np.float32), maximum=None)


def _with_straight_alpha(page: Page, kind: str) -> Page:
    """Only TIFF can say that its colours are multiplied by their alpha, so that is undone."""
    if EXTRASAMPLE.ASSOCALPHA not in (page.tags.get("extrasamples") or ()):
        return page
    if page.pixels.dtype.kind != "u":
        raise SystemExit(f"{kind} cannot hold premultiplied {page.pixels.dtype}. {USE_TIFF}")
    pixels, opaque = page.pixels.copy(), page.maximum or np.iinfo(page.pixels.dtype).max
    colours, alpha = pixels[..., :-1], pixels[..., -1:]
    colours[...] = np.round(np.minimum(colours / np.maximum(alpha, 1), 1) * opaque)
    tags = page.tags | {"extrasamples": ["unassalpha"]}
    return dataclasses.replace(page, pixels=pixels, tags=tags)


def _at_full_scale(page: Page) -> Page:
    """With white at the greatest value of the pixels' type."""
    if page.maximum is None:
        return page
    factor = np.iinfo(page.pixels.dtype).max / page.maximum
    return dataclasses.replace(
        page,
        pixels=np.round(factor * page.pixels).astype(page.pixels.dtype),
        tags={name: value for name, value in page.tags.items() if name != "bitspersample"},
        metadata=page.metadata - maximum_kind(page.maximum),
        no_data=np.round(factor * page.no_data),
        maximum=None,
    )


def _in_eight_bits(page: Page) -> Page:
    pixels = np.round(255 * page.in_unit_range()).astype(np.uint8)
    tags = page.tags | {"photometric": "rgb" if pixels.shape[-1] == 3 else "minisblack"}
    extras = page.extras
    if page.tags["photometric"] == "separated":  # A profile for inks would misdescribe RGB.
        tags, extras = tags | {"iccprofile": None}, extras | {"icc_profile": None}
    return Page(pixels, pixels.shape[-1], tags, extras, page.metadata - maximum_kind(page.maximum))
