"""Chooses the reader for a file, and turns its failures into one line."""

import dataclasses
from pathlib import Path

from . import metadata, pillow_formats, tiff
from .page import Page


def read(path: Path) -> list[Page]:
    try:
        pages = tiff.read(path) if metadata.is_tiff(path) else pillow_formats.read(path)
        kinds = metadata.kinds_in(path)
        return [dataclasses.replace(page, metadata=kinds) for page in pages]
    except Exception as error:  # Each decoder has errors of its own.
        raise SystemExit(f"Cannot read {path} as an image: {error}") from None
