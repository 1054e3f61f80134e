"""The fully connected CRF of Krähenbühl and Koltun (2011), a rival. It needs `pydensecrf2`."""

import functools
import importlib.util
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float, UInt8
from resampling import on_cells, on_pixels

IS_INSTALLED = importlib.util.find_spec("pydensecrf") is not None


class DenseCrf(NamedTuple):
    """The settings. The defaults were the best on the validation frames, at full resolution."""

    weight: float = 8  # Of the kernel that joins near pixels of like colour.
    reach: float = 10  # Its width in pixels,
    colour: float = 3  # and in 8-bit colour values.
    smoothness: float = 0  # The weight of the kernel that joins near pixels of any colour.
    iterations: int = 5
    smooth_reach: float = 3  # The width of the kernel for any colour, in pixels.

    def halved(self) -> "DenseCrf":
        """The same field for an image of half the resolution."""
        return self._replace(reach=self.reach / 2, smooth_reach=self.smooth_reach / 2)

    def __call__(
        self, logits: Float[np.ndarray, "h w classes"], image: UInt8[np.ndarray, "h w 3"]
    ) -> Float[np.ndarray, "h w classes"]:
        """The probabilities after mean-field inference."""
        from pydensecrf.densecrf import DenseCRF2D

        height, width, classes = logits.shape
        field = DenseCRF2D(width, height, classes)
        field.setUnaryEnergy(np.ascontiguousarray(-logits.reshape(-1, classes).T, np.float32))
        if self.smoothness:
            field.addPairwiseGaussian(sxy=self.smooth_reach, compat=self.smoothness)
        field.addPairwiseBilateral(self.reach, self.colour, np.array(image), compat=self.weight)
        return np.array(field.inference(self.iterations)).T.reshape(logits.shape)


def refined_by_crf(
    calibration: nnx.Module,
    logits: Float[np.ndarray, "rows columns classes"],
    image: UInt8[np.ndarray, "height width 3"],
) -> Float[Array, "height width classes"]:
    """Logits for each pixel. The field works on the same cells as the learned refiners."""
    calibrated, cells = map(np.asarray, _inputs(calibration, logits, image))
    return _enlarged_logits(DenseCrf().halved()(calibrated, cells), image.shape)


@nnx.jit
def _inputs(calibration: nnx.Module, logits: ArrayLike, image: ArrayLike) -> tuple[Array, Array]:
    logits, cells = on_cells(logits, image)
    return calibration(logits[None])[0], jnp.round(255 * cells).astype(jnp.uint8)


@functools.partial(jax.jit, static_argnums=1)
def _enlarged_logits(probabilities: ArrayLike, shape: tuple[int, ...]) -> Array:
    """On the validation frames, this scored better than enlarging the probabilities."""
    return on_pixels(jnp.log(probabilities + 1e-20), shape)
