"""The fully connected CRF of Krähenbühl and Koltun (2011), a rival. It needs `pydensecrf2`."""

import importlib.util
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

IS_INSTALLED = importlib.util.find_spec("pydensecrf") is not None


class DenseCrf(NamedTuple):
    """The settings. The defaults were the best on the validation frames."""

    weight: float = 8  # Of the kernel that joins near pixels of like colour.
    reach: float = 10  # Its width in pixels,
    colour: float = 3  # and in 8-bit colour values.
    smoothness: float = 0  # The weight of the kernel that joins near pixels of any colour.
    iterations: int = 5

    def __call__(
        self, logits: Float[np.ndarray, "h w classes"], image: UInt8[np.ndarray, "h w 3"]
    ) -> Float[np.ndarray, "h w classes"]:
        """The probabilities after mean-field inference."""
        from pydensecrf.densecrf import DenseCRF2D

        height, width, classes = logits.shape
        field = DenseCRF2D(width, height, classes)
        field.setUnaryEnergy(np.ascontiguousarray(-logits.reshape(-1, classes).T, np.float32))
        if self.smoothness:
            field.addPairwiseGaussian(sxy=3, compat=self.smoothness)
        field.addPairwiseBilateral(self.reach, self.colour, np.array(image), compat=self.weight)
        return np.array(field.inference(self.iterations)).T.reshape(logits.shape)
