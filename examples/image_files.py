"""Reads and writes image files with their shape, type, range, pages, alpha and metadata."""

import dataclasses
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import image_metadata
import imagecodecs
import imageio.v3 as iio
import numpy as np
import tifffile
from PIL import Image

_TIFF_SUFFIXES = (".tif", ".tiff")
_ORIENTATION = image_metadata.ORIENTATION
_COLOURS = {"minisblack": 1, "miniswhite": 1, "rgb": 3, "separated": 4}
_USE_TIFF = "Name a .tif file, which can."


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


def read(path: Path) -> list[Page]:
    try:
        pages = _read_tiff(path) if image_metadata.is_tiff(path) else _read_other(path)
        metadata = image_metadata.kinds_in(path)
        return [dataclasses.replace(page, metadata=metadata) for page in pages]
    except Exception as error:  # Each decoder has errors of its own.
        raise SystemExit(f"Cannot read {path} as an image: {error}") from None


def _read_tiff(path: Path) -> list[Page]:
    with tifffile.TiffFile(path) as file:
        if any(series.is_pyramidal for series in file.series):
            _tell(f"{path} holds a pyramid, whose smaller levels may not be kept.")
        if not file.pages:
            raise ValueError("it has no pages")
        described = file.is_imagej or file.is_shaped
        if not (described or file.is_lsm or any(series.is_truncated for series in file.series)):
            return [_tiff_page(page.asarray(), page.aspage()) for page in list(file.pages)]
        # Such a stack must stay in one piece, and its planes need not have pages of their own.
        pages = []
        for series in file.series:
            pixels, first = series.asarray(), series.keyframe
            stack = (-1,) * (pixels.size > first.size) if described else pixels.shape[: -first.ndim]
            pages.append(_tiff_page(pixels.reshape(*stack, *first.shape), first))
            pages[-1].tags |= {} if described else {"description": None, "metadata": {}}
        return pages


def _tiff_page(pixels: np.ndarray, page: tifffile.TiffPage) -> Page:
    if pixels.dtype.kind not in "buif" or not pixels.size:
        raise ValueError(f"its pixels are {pixels.dtype} of shape {pixels.shape}, not real values")
    tags = {
        "photometric": page.photometric.name.lower(),
        "description": page.description.encode() or None,
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "iccprofile": page.iccprofile,
        "extrasamples": page.extrasamples or None,
        "compression": None if page.compression == 1 else "zlib",
        "extratags": [
            (_ORIENTATION, "H", 1, page.tags.valueof(_ORIENTATION, 1), True),
            *image_metadata.kept_tags(page),
        ],
    }
    extras = {"dpi": dpi} if (dpi := image_metadata.dpi_of(page)) else {}
    if page.samplesperpixel == 1:
        pixels = pixels[..., None]
    else:
        tags["planarconfig"] = page.planarconfig.name.lower()
        pixels = np.moveaxis(pixels, page.axes.index("S") - page.ndim, -1)
    if tags["photometric"] == "palette" and page.is_imagej:  # There it only tints the display.
        return Page(pixels, 1, tags | {"colormap": page.colormap}, extras)
    if tags["photometric"] == "palette":
        _tell("A palette cannot hold new colours, so they become RGB.")
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        pixels, tags["description"] = np.uint8(colours)[pixels[..., 0]], None
        tags["photometric"] = "rgb"
    if tags["photometric"] == "ycbcr" and page.compression in (6, 7):  # JPEG decodes to RGB.
        tags["photometric"] = "rgb"
    if tags["photometric"] not in _COLOURS:
        raise ValueError(f"its colours are {tags['photometric']}. Convert it to RGB or grey")
    # Extra samples that are not marked as alpha are further bands.
    bands = pixels.shape[-1] - np.count_nonzero(page.extrasamples)
    return Page(pixels, bands, tags, extras, no_data=image_metadata.no_data_value(page))


def _read_other(path: Path) -> list[Page]:
    with path.open("rb") as raw:
        start = raw.read(26)
    with iio.imopen(path, "r", plugin="pillow") as file, Image.open(path) as image:
        extras = {
            k: v
            for k, v in image.info.items()
            if k in ("exif", "icc_profile", "dpi", "loop", "xmp")
        }
        mode = image.mode if image.mode in ("1", "L", "LA", "F", "CMYK") else "RGB"
        if "I" in image.mode:
            mode = image.mode
        elif image.has_transparency_data:
            mode = "LA" if mode in ("1", "L", "LA") else "RGBA"
        if image.mode == "P":
            _tell("A palette cannot hold new colours, so they become RGB.")
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        frames = [file.read(index=index, mode=mode) for index in range(count)]
        if count > 1:
            extras["duration"] = image_metadata.frame_durations(image)
        if image.format == "PNG" and start[24] == 16 and count == 1:  # Pillow would keep 8 bits.
            frames = [imagecodecs.png_decode(path.read_bytes())]
        if image.format == "PPM" and mode == "I":
            frames = [np.uint16(frames[0])]
        orientation = image.getexif().get(_ORIENTATION, 1)
    samples = np.atleast_3d(frames[0]).shape[-1]
    kind = "separated" if mode == "CMYK" else "rgb" if samples > 2 else "minisblack"
    tags = {
        "photometric": kind,
        "planarconfig": "contig" if samples > 1 else None,
        "extrasamples": ["unassalpha"] * (samples - _COLOURS[kind]) or None,
        "iccprofile": extras.get("icc_profile"),
        "extratags": [(_ORIENTATION, "H", 1, orientation, True)],
    }
    if all(dots > 0 for dots in extras.get("dpi", [0])):
        tags |= {"resolution": tuple(map(float, extras["dpi"])), "resolutionunit": "inch"}
    return [Page(np.atleast_3d(frame), _COLOURS[kind], tags, extras) for frame in frames]


def require_distinct(source: Path, result: Path) -> None:
    if result.exists() and source.exists() and result.samefile(source):
        raise SystemExit(f"{result} is the input, which would be lost. Name another file.")


def fitted(pages: list[Page], path: Path) -> list[Page]:
    """`pages` as the format of `path` can hold them. What it cannot is named, or refused."""
    suffix, first = path.suffix.lower(), pages[0]
    if suffix in _TIFF_SUFFIXES:
        return pages
    kind = Image.registered_extensions().get(suffix)
    if kind not in Image.SAVE:
        raise SystemExit(f"{path} needs the suffix of an image format, such as .png or .tif.")
    shape, dtype = first.pixels.shape, first.pixels.dtype
    animates = kind in ("PNG", "GIF", "WEBP") and dtype == np.uint8
    alike = all((p.pixels.shape, p.pixels.dtype) == (shape, dtype) for p in pages)
    if len(shape) > 3 or (len(pages) > 1 and not (animates and alike)):
        raise SystemExit(f"{kind} cannot hold this file's pages. {_USE_TIFF}")
    photometric = first.tags["photometric"]
    if first.colours != _COLOURS.get(photometric) or shape[-1] > first.colours + 1:
        raise SystemExit(f"{kind} cannot hold this file's {shape[-1]} channels. {_USE_TIFF}")
    if dtype.kind == "i" or not np.isfinite(first.pixels).all():
        raise SystemExit(
            f"{kind} cannot hold signed values or NaN, as in this {dtype}. {_USE_TIFF}"
        )
    deep = dtype == np.uint16 and (kind == "PNG" or (kind == "PPM" and shape[-1] == 1))
    flat = kind in ("JPEG", "PPM", "BMP") and shape[-1] > first.colours
    inks = photometric == "miniswhite" or (photometric == "separated" and kind != "JPEG")
    if kind in ("JPEG", "GIF"):
        _tell(f"{kind} is lossy, so the values are not kept exactly.")
    if not (flat or inks) and (deep or dtype in (np.uint8, bool)):
        return pages
    lost = "the alpha" if flat else f"{photometric} colours" if inks else f"the type {dtype}"
    _tell(f"{kind} cannot hold {lost}, so the result has 8 bits and no alpha. {_USE_TIFF}")
    reduced = [np.uint8(np.round(255 * page.in_unit_range())) for page in pages]
    tags = first.tags | {"photometric": "rgb" if reduced[0].shape[-1] == 3 else "minisblack"}
    extras = first.extras
    if photometric == "separated":  # A profile for inks would misdescribe RGB.
        tags, extras = tags | {"iccprofile": None}, extras | {"icc_profile": None}
    return [Page(pixels, pixels.shape[-1], tags, extras, first.metadata) for pixels in reduced]


def write(pages: list[Page], path: Path) -> None:
    """Write `fitted` pages. The file appears whole or not at all, and lost metadata is named."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            (_write_tiff if path.suffix.lower() in _TIFF_SUFFIXES else _write_other)(pages, draft)
            if lost := pages[0].metadata - image_metadata.kinds_in(draft):
                _tell(f"{path.name} does not keep the input's {', '.join(sorted(lost))}.")
            draft.replace(path)
    except (OSError, ValueError, TypeError) as error:
        raise SystemExit(f"Cannot write {path}: {error}") from None


def _write_tiff(pages: list[Page], path: Path) -> None:
    big = sum(page.pixels.nbytes for page in pages) > 2**32 - 2**25
    with tifffile.TiffWriter(path, bigtiff=big, ome=False) as file:
        for page in pages:
            apart = page.tags.get("planarconfig") == "separate"
            pixels = np.moveaxis(page.pixels, -1, -3) if apart else _squeezed(page.pixels)
            file.write(pixels, **{"metadata": None, **page.tags})


def _write_other(pages: list[Page], path: Path) -> None:
    first, suffix, frames = pages[0], path.suffix.lower(), [_squeezed(p.pixels) for p in pages]
    exif = Image.Exif()
    exif.load(first.extras.get("exif", b""))
    deep_colour = first.pixels.dtype == np.uint16 and first.pixels.shape[-1] > 1
    if (orientation := first.orientation) != 1:
        exif[_ORIENTATION] = orientation
        if deep_colour or suffix not in (".jpg", ".jpeg", ".png", ".webp"):
            _tell(f"{path.name} cannot say how the picture is turned. {_USE_TIFF}")
    if deep_colour:
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(frames[0])))
        return
    options = {"icc_profile": first.tags["iccprofile"], **first.extras, "exif": exif}
    options |= {"quality": 95, "lossless": True, "exact": True, "is_batch": len(frames) > 1}
    mode = "CMYK" if first.tags["photometric"] == "separated" else None
    pixels = np.stack(frames) if len(frames) > 1 else frames[0]
    iio.imwrite(path, pixels, plugin="pillow", extension=suffix, mode=mode, **options)


def _squeezed(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
