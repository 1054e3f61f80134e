"""Writes a result whole or not at all, and never over an input."""

import tempfile
from pathlib import Path

from . import metadata, pillow_formats, tiff
from .messages import tell
from .page import Page


def require_distinct(source: Path, result: Path) -> None:
    if result.exists() and source.exists() and result.samefile(source):
        raise SystemExit(f"{result} is the input, which would be lost. Name another file.")


def write(pages: list[Page], path: Path) -> None:
    """Write `fitted` pages. The file appears whole or not at all, and lost metadata is named."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            (tiff.write if path.suffix.lower() in tiff.SUFFIXES else pillow_formats.write)(
                pages, draft
            )
            if lost := pages[0].metadata - metadata.kinds_in(draft):
                tell(f"{path.name} does not keep the input's {', '.join(sorted(lost))}.")
            draft.replace(path)
    except (OSError, ValueError, TypeError) as error:
        raise SystemExit(f"Cannot write {path}: {error}") from None
