"""Importing this lets the scripts in this folder import what `experiments/` shares.

Python puts only a script's own folder on its path, so each folder that needs it has this file.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "experiments"))
