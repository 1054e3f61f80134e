"""The diffusion layer for NNX."""

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from fedjax._layers.diffusion import DiffusionLayer
from fedjax._layers.settings import Settings
from fedjax._models.computed import Diffusivity
from fedjax._space.grid import Boundary
from fedjax._time.plan import Method
from fedjax.nnx._constant import Constant
from fedjax.nnx._shared import Layer


class Diffusion(Layer):
    """A smoothing layer, which learns a contrast and a time for each feature.

    The parameters are `log_contrast` and `time_logit`, with time = `max_time` ·
    sigmoid(`time_logit`). Whatever their values, the layer keeps the mean and never raises the
    2-norm.

    Args:
        features: The length of the input's last axis.
        ndim: The number of spatial axes. Any axes before them are batch axes.
        diffusivity: A model, whose contrast is the initial one; by default
            `PeronaMalik(0.25, coupled=False)`. Or a fixed number or array. Or a module such as
            `ConvPredictor`, from the image to a `Tensor`, to `LinkWeights`, or to an array with
            one channel or `features`; the last two are clipped to [0, 1].
        time: The initial time: a number, or one per feature. By default `max_time / 4`.
        max_time: The bound of the learned time, which sets the number of steps.
        frozen: `"contrast"`, `"time"` or both, to keep them out of the parameters.
        cycles: As for `diffuse`.
        method: As for `diffuse`.
        spacing: As for `diffuse`.
        boundary: As for `diffuse`.
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
        rngs: Not drawn from: the initial parameters are deterministic.

    Examples:
        >>> layer = fedjax.nnx.Diffusion(3, rngs=nnx.Rngs(0))
        >>> layer(jnp.ones((2, 16, 16, 3))).shape
        (2, 16, 16, 3)
        >>> layer.current_time()
        Array([2., 2., 2.], dtype=float32)
    """

    def __init__(
        self,
        features: int,
        *,
        ndim: int = 2,
        diffusivity: Diffusivity = None,
        time: ArrayLike | None = None,
        max_time: float = 8.0,
        frozen: str | tuple[str, ...] = (),
        cycles: int = 5,
        method: Method = "fed",
        spacing: float | tuple[float, ...] = 1.0,
        boundary: Boundary = "reflect",
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        rngs: nnx.Rngs | None = None,
    ) -> None:
        settings = Settings(time, max_time, frozen, ndim, cycles, method, spacing, boundary, dtype)
        layer = DiffusionLayer(settings, diffusivity)
        self.features = features
        self._keep(settings)
        self.diffusivity = diffusivity if layer.predicted else None
        self.model = None if layer.predicted else Constant.of(layer.constant())
        self._create(layer.initial(features), param_dtype)

    def _layer(self) -> DiffusionLayer:
        diffusivity = self.diffusivity if self.model is None else self.model.value()
        return DiffusionLayer(Settings.of(self), diffusivity)
