"""Reads and writes image files with their shape, type, range, pages, alpha and metadata.

A program calls `read`, then `fitted` with the result's name, changes the pages, and calls `write`.
The module `depth` does the same for depth maps. A file that cannot be used raises `SystemExit`
with one line for the user.
"""

from .fitting import fitted
from .page import Page
from .reading import read, read_page, size_of
from .writing import require_distinct, require_writable, write

__all__ = [
    "Page",
    "fitted",
    "read",
    "read_page",
    "require_distinct",
    "require_writable",
    "size_of",
    "write",
]
