"""The older home of the depth model. New code calls `fedjax.pretrained.complete_depth`."""

import experiments_path  # noqa: F401
import rivals
import weights_file
from model_clash import module_getattr
from rivals import NETWORKS

from fedjax.pretrained._depth.inputs import Inputs, prepared
from fedjax.pretrained._depth.networks import Direct
from fedjax.pretrained._depth.rounds import ROUNDS, VIEWS, complete
from fedjax.pretrained._depth.unet import MULTIPLE

_SHARED = {
    "WEIGHTS": rivals.WEIGHTS,
    "load_trained": rivals.load_trained,
    "load_weights": weights_file.load_weights,
}
__getattr__ = module_getattr("completion", _SHARED)
__all__ = ["MULTIPLE", "NETWORKS", "ROUNDS", "VIEWS", "Direct", "Inputs", "complete", "prepared"]
__all__ += list(_SHARED)
