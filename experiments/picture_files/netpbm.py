"""PGM, PPM and PFM files, with their values as they are stored.

Pillow would stretch a maximum of 4095 to 65535, cut colour to 8 bits, and drop a PFM's scale.
"""

import dataclasses
import re
from pathlib import Path

import numpy as np

from .metadata import maximum_kind
from .page import Page

SUFFIXES = (".pgm", ".ppm", ".pnm", ".pfm")
# The kind, the width, the height, and the maximum or the scale. Comments may stand between them.
_HEADER = re.compile(rb"P([2356fF])" + rb"(?:\s|#[^\r\n]*+)++([^\s#]+)" * 3 + rb"(?:#[^\r\n]*+)?\s")
_LONGEST_HEADER = 65536


def header(path: Path) -> re.Match[bytes] | None:
    """The header's four fields, or None for a file of another format."""
    with path.open("rb") as file:
        return _HEADER.match(file.read(_LONGEST_HEADER))


def read(path: Path) -> list[Page]:
    if not (fields := header(path)):
        raise ValueError("it has no header of a PGM, PPM or PFM file")
    kind, width, height, number = fields[1], int(fields[2]), int(fields[3]), float(fields[4])
    shape = height, width, 3 if kind in b"36F" else 1
    is_float = kind in b"fF"
    if min(shape) < 1 or not (0 < abs(number) < np.inf if is_float else 1 <= number <= 65535):
        raise ValueError(f"its header, {width} {height} {number:g}, is not valid")
    # A PFM gives its byte order by the sign of its scale.
    stored = ("<f4" if number < 0 else ">f4") if is_float else ">u2" if number > 255 else "u1"
    dtype, count = np.dtype(stored), height * width * shape[-1]
    body, size = path.read_bytes()[fields.end() :], count * dtype.itemsize
    if kind in b"23":
        words = re.sub(rb"#[^\r\n]*", b"", body).split()
        values, rest = np.array([int(word) for word in words[:count]]), b"".join(words[count:])
    else:
        if fields[0].endswith(b"\r") and body.startswith(b"\n") and len(body) > size:
            body = body[1:]  # The header has Windows line ends.
        values = np.frombuffer(body, dtype, min(count, len(body) // dtype.itemsize))
        rest = body[size:]
    if values.size < count:
        raise ValueError(f"it ends after {values.size} of its {count} values")
    if re.match(rb"\s*P[1-7fF]", rest):
        raise ValueError("it holds several pictures. Save them as the pages of a TIFF file")
    if not is_float and not 0 <= values.min() <= values.max() <= number:
        raise ValueError(f"it has values outside 0 to {number:g}, the maximum in its header")
    pixels = values.reshape(shape).astype(dtype.newbyteorder("="))
    if is_float:  # Its rows run from the bottom up.
        return [dataclasses.replace(Page.plain(pixels[::-1]), scale=abs(number))]
    if number == np.iinfo(dtype).max:
        return [Page.plain(pixels)]
    white = int(number)
    return [dataclasses.replace(Page.plain(pixels), maximum=white, metadata=maximum_kind(white))]


def write(pages: list[Page], path: Path) -> None:
    (page,) = pages
    pixels = page.pixels
    if path.suffix.lower() == ".ppm":  # It is always RGB.
        pixels = np.broadcast_to(pixels, (*pixels.shape[:2], 3))
    height, width, channels = pixels.shape
    if pixels.dtype.kind == "f":
        kind, number, pixels = "f" if channels == 1 else "F", -page.scale, pixels[::-1]
        stored = np.dtype("<f4")
    else:
        kind, number = "5" if channels == 1 else "6", page.maximum or np.iinfo(pixels.dtype).max
        stored = pixels.dtype.newbyteorder(">")
    start = f"P{kind}\n{width} {height}\n{number}\n".encode()
    path.write_bytes(start + pixels.astype(stored).tobytes())
