"""TIFF files, which can hold pixels of any type, and any number of pages and bands."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from . import metadata
from .messages import tell
from .page import COLOURS, Page

SUFFIXES = (".tif", ".tiff")


def size_of(path: Path) -> tuple[int, int]:
    with tifffile.TiffFile(path) as file:
        first = _full_pages(file)[0]
        return first.imagelength, first.imagewidth


def read(path: Path) -> list[Page]:
    with tifffile.TiffFile(path) as file:
        full = _full_pages(file)
        if len(full) < len(file.pages) or any(series.is_pyramidal for series in file.series):
            tell(f"{path} holds smaller copies of its picture, which the result may not keep.")
        described = file.is_imagej or file.is_shaped
        if not (described or file.is_lsm or any(series.is_truncated for series in file.series)):
            return [_tiff_page(page.asarray(), page) for page in full]
        # Such a stack must stay in one piece, and its planes need not have pages of their own.
        pages = []
        for series in file.series:
            if series.keyframe.is_reduced and not full[0].is_reduced:
                continue
            pixels, first = series.asarray(), series.keyframe
            stack = (-1,) * (pixels.size > first.size) if described else pixels.shape[: -first.ndim]
            pages.append(_tiff_page(pixels.reshape(*stack, *first.shape), first))
            pages[-1].tags |= {} if described else {"description": None, "metadata": {}}
        return pages


def _full_pages(file: tifffile.TiffFile) -> list[tifffile.TiffPage]:
    """The pages without overviews and thumbnails, which are marked as reduced."""
    pages = [page.aspage() for page in list(file.pages)]
    if not pages:
        raise ValueError("it has no pages")
    if any(page.is_mask for page in pages):
        raise ValueError("it has a page that masks its pixels. Save it with a no-data value")
    full = [page for page in pages if not page.is_reduced]
    if not full and pages[0].subifds:
        raise ValueError("its page is only a preview, as in a raw file. Export it as a plain TIFF")
    return full or pages


def _tiff_page(pixels: np.ndarray, page: tifffile.TiffPage) -> Page:
    if pixels.dtype.kind not in "buif" or not pixels.size:
        raise ValueError(f"its pixels are {pixels.dtype} of shape {pixels.shape}, not real values")
    tags: dict[str, Any] = {
        "photometric": tifffile.PHOTOMETRIC(page.photometric).name.lower(),
        "description": page.description.encode() or None,
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "iccprofile": page.iccprofile,
        "extrasamples": page.extrasamples or None,
        "compression": None if page.compression == 1 else "zlib",
        "extratags": [
            (metadata.ORIENTATION, "H", 1, page.tags.valueof(metadata.ORIENTATION, 1), True),
            *metadata.kept_tags(page),
        ],
    }
    extras = {"dpi": dpi} if (dpi := metadata.dpi_of(page)) else {}
    if page.samplesperpixel == 1:
        pixels = pixels[..., None]
    else:
        tags["planarconfig"] = tifffile.PLANARCONFIG(page.planarconfig).name.lower()
        pixels = np.moveaxis(pixels, page.axes.index("S") - page.ndim, -1)
    if tags["photometric"] == "palette" and page.is_imagej:  # There it only tints the display.
        return Page(pixels, 1, tags | {"colormap": page.colormap}, extras)
    if tags["photometric"] == "palette":
        if page.colormap is None:
            raise ValueError("its palette is missing")
        tell("A palette cannot hold new colours, so they become RGB.")
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        pixels, tags["description"] = colours.astype(np.uint8)[pixels[..., 0]], None
        tags["photometric"] = "rgb"
    if tags["photometric"] == "ycbcr" and page.compression in (6, 7):  # JPEG decodes to RGB.
        tags["photometric"] = "rgb"
    if tags["photometric"] not in COLOURS:
        raise ValueError(f"its colours are {tags['photometric']}. Convert it to RGB or grey")
    # Extra samples that are not marked as alpha are further bands.
    bands = pixels.shape[-1] - np.count_nonzero(page.extrasamples)
    result = Page(pixels, bands, tags, extras, no_data=metadata.no_data_value(page))
    # A palette's colours have 8 bits, and tifffile stretches channels of unequal depths to that.
    is_stretched = page.photometric == tifffile.PHOTOMETRIC.PALETTE or isinstance(
        page.bitspersample, tuple
    )
    return result if is_stretched else result.of_depth(page.bitspersample)


def write(pages: list[Page], path: Path) -> None:
    big = sum(page.pixels.nbytes for page in pages) > 2**32 - 2**25
    with tifffile.TiffWriter(path, bigtiff=big, ome=False) as file:
        for page in pages:
            apart = page.tags.get("planarconfig") == "separate"
            pixels = np.moveaxis(page.pixels, -1, -3) if apart else page.squeezed
            options: dict[str, Any] = {"metadata": None, **page.tags}
            file.write(pixels, **options)
