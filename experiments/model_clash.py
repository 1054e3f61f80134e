"""Two experiments have a module called `model`, and Python can only import one of them.

Both remain for older scripts and pickles. Each hands out the names that could be meant for the
other through `module_getattr`, so that neither hides the other in silence.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

# The names that only one of the two has, as far as a user would import them.
_OWN_NAMES = {
    "completion": {"ROUNDS", "VIEWS", "complete"},
    "denoising": {"NOISE", "Denoiser", "Stage", "grown", "save_weights"},
}
_REMEDY = "Call fedjax.pretrained.denoise and fedjax.pretrained.complete_depth instead."


def module_getattr(experiment: str, shared: dict[str, Any]) -> Callable[[str], Any]:
    """The `__getattr__` of one experiment's `model`. `shared` holds the names that both have."""
    (other,) = set(_OWN_NAMES) - {experiment}
    folder = Path(__file__).resolve().parent / other
    cause = (
        f"`model` is experiments/{experiment}/model.py, which hides that of experiments/{other}."
    )

    def lookup(name: str) -> Any:
        if name in _OWN_NAMES[other]:
            raise ImportError(f"{cause} Only the latter has {name}. {_REMEDY}")
        if name not in shared:
            raise AttributeError(f"module 'model' has no attribute {name!r}")
        # A caller who has taken this module out of `sys.modules` keeps the two apart already.
        holds_the_name = getattr(sys.modules.get("model"), "__getattr__", None) is lookup
        if holds_the_name and any(Path(entry).resolve() == folder for entry in sys.path):
            warnings.warn(f"{cause} Both have {name}. {_REMEDY}", stacklevel=2)
        return shared[name]

    return lookup
