"""How PNG and AVIF files say what their values mean, other than by an ICC profile."""

import os
import re
import struct
from pathlib import Path

_PNG_START = b"\x89PNG\r\n\x1a\n"
_END_OF_PNG_HEADER = 33
_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
# The codes of ITU-T H.273 that stand for sRGB, or for nothing in particular.
_USUAL_PRIMARIES, _USUAL_TRANSFERS = (1, 2), (2, 13)


def png_chunks(path: Path) -> tuple[bytes, ...]:
    """A PNG file's chunks on colour, whole. A file of another format has none."""
    chunks = []
    with path.open("rb") as file:
        if file.read(8) != _PNG_START:
            return ()
        while len(start := file.read(8)) == 8 and start[4:] != b"IDAT":
            rest = int.from_bytes(start[:4]) + 4  # The data and its checksum.
            if start[4:] in _CHUNKS:
                chunks.append(start + file.read(rest))
            else:
                file.seek(rest, os.SEEK_CUR)
    return tuple(chunks)


def add_to_png(path: Path, chunks: tuple[bytes, ...]) -> None:
    """Leaves a file of another format as it is."""
    if chunks and (content := path.read_bytes()).startswith(_PNG_START):
        header, rest = content[:_END_OF_PNG_HEADER], content[_END_OF_PNG_HEADER:]
        path.write_bytes(b"".join([header, *chunks, rest]))


def kinds_in(path: Path) -> set[str]:
    """The names of what a viewer needs to show the file's colours, if they may not be sRGB."""
    names = {chunk[4:8].decode() for chunk in png_chunks(path)}
    if "sRGB" in names:  # It overrides these two, and viewers assume it anyway.
        names -= {"sRGB", "gAMA", "cHRM"}
    with path.open("rb") as file:
        start = file.read(4096)
    if start[4:8] == b"ftyp" and (box := re.search(rb"colrnclx(.{4})", start, re.DOTALL)):
        primaries, transfer = struct.unpack(">HH", box[1])
        if primaries not in _USUAL_PRIMARIES or transfer not in _USUAL_TRANSFERS:
            names.add("nclx")
    return {f"colour space ({name})" for name in names}
