"""Writes a result whole or not at all, and never over an input."""

import os
import tempfile
from pathlib import Path

from . import metadata, netpbm, npy, pillow_formats, tiff
from .messages import failing_as, tell
from .page import Page

_WRITERS = {suffix: kind.write for kind in (tiff, netpbm, npy) for suffix in kind.SUFFIXES}


def require_distinct(source: Path, result: Path) -> None:
    # `missing/../input.png` does not exist yet, but names the input once its folder is made.
    target = os.path.realpath(result)
    if os.path.exists(target) and os.path.exists(source) and os.path.samefile(target, source):
        raise SystemExit(f"{result} is the input, which would be lost. Name another file.")


def require_writable(path: Path) -> None:
    """Try the name in a scratch folder, so that a bad one is refused before the long work."""
    with failing_as(f"Cannot write {path}"):
        target = _resolved(path)
        if os.path.exists(target) and not os.path.isfile(target):
            raise ValueError("it is a folder or a device. Name a file")
        existing = next(folder for folder in target.parents if os.path.exists(folder))
        with tempfile.TemporaryDirectory(dir=existing) as scratch:
            trial = scratch / target.relative_to(existing)
            trial.parent.mkdir(parents=True, exist_ok=True)
            trial.touch()


def write(pages: list[Page], path: Path) -> None:
    """Write `fitted` pages. The file appears whole or not at all, and lost metadata is named."""
    with failing_as(f"Cannot write {path}"):
        target = _resolved(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder) / path.name
            _WRITERS.get(path.suffix.lower(), pillow_formats.write)(pages, draft)
            if lost := _lost(pages[0], draft):
                tell(f"{path.name} does not keep the input's {', '.join(sorted(lost))}.")
            draft.replace(target)


def _resolved(path: Path) -> Path:
    """With its folder's links and dots resolved. If it is a link itself, that is replaced."""
    return Path(os.path.realpath(path.parent)) / path.name


def _lost(page: Page, written: Path) -> frozenset[str]:
    """The kinds of the page's metadata that the file lacks."""
    suffix = written.suffix.lower()
    kinds = page.metadata
    if suffix in netpbm.SUFFIXES or (suffix in tiff.SUFFIXES and "bitspersample" in page.tags):
        kinds -= metadata.maximum_kind(page.maximum)
    if suffix not in netpbm.SUFFIXES + npy.SUFFIXES:
        return kinds - metadata.kinds_in(written)
    return kinds | ({"orientation"} if page.orientation != 1 else set())
