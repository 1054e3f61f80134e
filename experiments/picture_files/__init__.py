"""Reads and writes image files with their shape, type, range, pages, alpha and metadata.

A program calls `read`, then `fitted` with the result's name, changes the pages, and calls `write`.
The module `depth` does the same for depth maps. A file that cannot be used raises `SystemExit`
with one line for the user.
"""

from .fitting import fitted
from .page import Page
from .reading import read
from .writing import require_distinct, write

__all__ = ["Page", "fitted", "read", "require_distinct", "write"]
