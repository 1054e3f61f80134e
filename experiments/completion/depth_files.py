"""The former name of `experiments/picture_files/depth.py`, for programs that import it."""

import experiments_path  # noqa: F401
import picture_files as image_files  # noqa: F401
from picture_files import metadata as image_metadata  # noqa: F401
from picture_files.depth import *  # noqa: F403
