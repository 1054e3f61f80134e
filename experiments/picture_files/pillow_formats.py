"""PNG, JPEG, WebP and the other formats that Pillow knows."""

import warnings
from pathlib import Path

import imagecodecs
import imageio.v3 as iio
import numpy as np
from PIL import Image, UnidentifiedImageError

from . import colour_space, metadata
from .messages import FORMATS, USE_TIFF, tell
from .page import COLOURS, Page

# Pillow would cut these formats to 8 bits in colour, or stretch 12 bits to 16.
_DEEP_DECODERS = {"PNG": "png_decode", "JPEG2000": "jpeg2k_decode", "AVIF": "avif_decode"}


def size_of(path: Path) -> tuple[int, int]:
    with _opened(path) as image:
        return image.height, image.width


def read(path: Path) -> list[Page]:
    with _opened(path) as image, iio.imopen(path, "r", plugin="pillow") as file:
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
            tell("A palette cannot hold new colours, so they become RGB.")
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        frames = [file.read(index=index, mode=mode) for index in range(count)]  # type: ignore[call-arg]
        if count > 1:
            extras["duration"] = metadata.frame_durations(image)
        if (deep := _deep_pixels(path, image.format, count)) is not None:
            frames = [deep]
        bits = _bits(path, image.format)
        orientation = image.getexif().get(metadata.ORIENTATION, 1)
    samples = np.atleast_3d(frames[0]).shape[-1]
    kind = "separated" if mode == "CMYK" else "rgb" if samples > 2 else "minisblack"
    tags = {
        "photometric": kind,
        "planarconfig": "contig" if samples > 1 else None,
        "extrasamples": ["unassalpha"] * (samples - COLOURS[kind]) or None,
        "iccprofile": extras.get("icc_profile"),
        "extratags": [(metadata.ORIENTATION, "H", 1, orientation, True)],
    }
    if all(dots > 0 for dots in extras.get("dpi", [0])):
        tags |= {"resolution": tuple(map(float, extras["dpi"])), "resolutionunit": "inch"}
    chunks = colour_space.png_chunks(path)
    pages = [Page(np.atleast_3d(f), COLOURS[kind], tags, extras, png_chunks=chunks) for f in frames]
    return [page.of_depth(bits) for page in pages] if bits else pages


def _opened(path: Path) -> Image.Image:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            return Image.open(path)
    except Image.DecompressionBombError:
        raise ValueError("it has too many pixels. Crop it, or save it as a TIFF file") from None
    except UnidentifiedImageError:
        suffix = path.suffix.lower()
        if not suffix or suffix in Image.registered_extensions():
            cause = "it is damaged, or in an unknown format"
        else:
            cause = f"{suffix[1:].upper()} files are not supported"
        raise ValueError(f"{cause}. The formats that work are {FORMATS}") from None


def _deep_pixels(path: Path, kind: str | None, frames: int) -> np.ndarray | None:
    """The pixels of a file with more than 8 bits a sample, where Pillow would change them."""
    with path.open("rb") as file:
        start = file.read(26)
    if kind == "FITS" or (kind == "SGI" and start[3] == 2):
        raise ValueError(f"the values of this {kind} file would change. Save it as a TIFF file")
    if kind not in _DEEP_DECODERS or (kind == "PNG" and start[24] < 16):
        return None
    pixels = getattr(imagecodecs, _DEEP_DECODERS[kind])(path.read_bytes())
    if pixels.itemsize > 1 and frames > 1:
        raise ValueError("it is an animation of more than 8 bits. Save it as a TIFF file")
    return pixels if pixels.itemsize > 1 else None


def _bits(path: Path, kind: str | None) -> int | None:
    """The depth of a JPEG 2000 or AVIF file, whose decoders do not tell it."""
    if kind == "AVIF":  # Two flags of the codec's configuration stand for 10 and for 12 bits.
        flags = path.read_bytes().partition(b"av1C")[2][2]
        return 8 if not flags & 0x40 else 12 if flags & 0x20 else 10
    if kind != "JPEG2000":
        return None
    # The codestream starts with the sizes, which end in each channel's sign and depth.
    bits = (path.read_bytes().partition(b"\xff\x4f\xff\x51")[2][38] & 0x7F) + 1
    if bits < 8:
        raise ValueError(f"its values of {bits} bits would change. Save it as a TIFF file")
    return bits


def write(pages: list[Page], path: Path) -> None:
    first, suffix, frames = pages[0], path.suffix.lower(), [p.squeezed for p in pages]
    exif = Image.Exif()
    exif.load(first.extras.get("exif", b""))
    deep_colour = first.pixels.dtype == np.uint16 and first.pixels.shape[-1] > 1
    if (orientation := first.orientation) != 1:
        exif[metadata.ORIENTATION] = orientation
        if deep_colour or suffix not in (".jpg", ".jpeg", ".png", ".webp"):
            tell(f"{path.name} cannot say how the picture is turned. {USE_TIFF}")
    if deep_colour:
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(frames[0])))
        colour_space.add_to_png(path, first.png_chunks)
        return
    options = {"icc_profile": first.tags["iccprofile"], **first.extras, "exif": exif}
    options |= {"quality": 95, "lossless": True, "exact": True, "is_batch": len(frames) > 1}
    mode = "CMYK" if first.tags["photometric"] == "separated" else None
    pixels = np.stack(frames) if len(frames) > 1 else frames[0]
    iio.imwrite(path, pixels, plugin="pillow", extension=suffix, mode=mode, **options)
    colour_space.add_to_png(path, first.png_chunks)
    if suffix in (".ico", ".icns") and size_of(path) != first.pixels.shape[:2]:
        raise ValueError(f"an icon cannot have this size. {USE_TIFF}")
