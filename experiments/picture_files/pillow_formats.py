"""PNG, JPEG, WebP and the other formats that Pillow knows."""

from pathlib import Path

import imagecodecs
import imageio.v3 as iio
import numpy as np
from PIL import Image

from . import metadata
from .messages import USE_TIFF, tell
from .page import COLOURS, Page, squeezed


def read(path: Path) -> list[Page]:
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
            tell("A palette cannot hold new colours, so they become RGB.")
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        frames = [file.read(index=index, mode=mode) for index in range(count)]
        if count > 1:
            extras["duration"] = metadata.frame_durations(image)
        if image.format == "PNG" and start[24] == 16 and count == 1:  # Pillow would keep 8 bits.
            frames = [imagecodecs.png_decode(path.read_bytes())]
        if image.format == "PPM" and mode == "I":
            frames = [np.uint16(frames[0])]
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
    return [Page(np.atleast_3d(frame), COLOURS[kind], tags, extras) for frame in frames]


def write(pages: list[Page], path: Path) -> None:
    first, suffix, frames = pages[0], path.suffix.lower(), [squeezed(p.pixels) for p in pages]
    exif = Image.Exif()
    exif.load(first.extras.get("exif", b""))
    deep_colour = first.pixels.dtype == np.uint16 and first.pixels.shape[-1] > 1
    if (orientation := first.orientation) != 1:
        exif[metadata.ORIENTATION] = orientation
        if deep_colour or suffix not in (".jpg", ".jpeg", ".png", ".webp"):
            tell(f"{path.name} cannot say how the picture is turned. {USE_TIFF}")
    if deep_colour:
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(frames[0])))
        return
    options = {"icc_profile": first.tags["iccprofile"], **first.extras, "exif": exif}
    options |= {"quality": 95, "lossless": True, "exact": True, "is_batch": len(frames) > 1}
    mode = "CMYK" if first.tags["photometric"] == "separated" else None
    pixels = np.stack(frames) if len(frames) > 1 else frames[0]
    iio.imwrite(path, pixels, plugin="pillow", extension=suffix, mode=mode, **options)
