"""The former name of `experiments/picture_files/metadata.py`, for programs that import it."""

import experiments_path  # noqa: F401
from picture_files.metadata import *  # noqa: F403
