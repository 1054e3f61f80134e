"""The former name of `experiments/picture_files`, for programs that import it."""

import experiments_path  # noqa: F401
from picture_files import Page, fitted, read, require_distinct, write

__all__ = ["Page", "fitted", "read", "require_distinct", "write"]
