"""Chooses the reader for a file, and turns its failures into one line."""

import dataclasses
import math
import os
from pathlib import Path

from . import metadata, netpbm, npy, pillow_formats, tiff
from .messages import failing_as
from .page import Page


def read(path: Path) -> list[Page]:
    """The pages of a file. Only a .npy file is known by its suffix, and others by their content."""
    _require_file(path)
    with failing_as(f"Cannot read {path}"):
        if path.suffix.lower() in npy.SUFFIXES:
            return npy.read(path)
        if netpbm.header(path):
            return netpbm.read(path)
        pages = tiff.read(path) if metadata.is_tiff(path) else pillow_formats.read(path)
        kinds = metadata.kinds_in(path)
        return [dataclasses.replace(page, metadata=page.metadata | kinds) for page in pages]


def read_page(path: Path) -> Page:
    """The only picture in a file."""
    pages = read(path)
    if (count := sum(math.prod(page.pixels.shape[:-3]) for page in pages)) > 1:
        raise SystemExit(
            f"{path} holds {count} pictures. Save the one to use in a file of its own."
        )
    return dataclasses.replace(pages[0], pixels=pages[0].pixels.reshape(pages[0].pixels.shape[-3:]))


def size_of(path: Path) -> tuple[int, int]:
    """The height and width of a file's first picture, from its header alone."""
    _require_file(path)
    with failing_as(f"Cannot read {path}"):
        if path.suffix.lower() in npy.SUFFIXES:
            return npy.mapped(path).shape[:2]
        if fields := netpbm.header(path):
            return int(fields[3]), int(fields[2])
        return tiff.size_of(path) if metadata.is_tiff(path) else pillow_formats.size_of(path)


def _require_file(path: Path) -> None:
    # Unlike the methods of `Path`, these do not raise an error for a name that is too long.
    if not os.path.isfile(path):
        raise SystemExit(f"{path} {'is not a file' if os.path.exists(path) else 'does not exist'}.")
