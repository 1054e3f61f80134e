"""`Diffusion` for NNX: a wrapper around `DiffusionCore`."""

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from fedjax._layers.diffusion import DiffusionCore
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.grid import GridSettings
from fedjax._layers.stepping import StepSettings
from fedjax._layers.timing import TimeSettings
from fedjax._models.computed import Diffusivity
from fedjax._space.borders import Boundary
from fedjax._time.methods import Method
from fedjax.nnx._model_layer import ModelLayer, trained_module_names
from fedjax.nnx._shared import TimedGridLayer


class Diffusion(ModelLayer, TimedGridLayer):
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
            one channel or `features`; the last two are clipped to [0, 1]. So is a module in
            a model's `function`, which becomes part of the parameters. A module that has an
            argument `valid` gets the call's mask, of shape (*batch, *spatial, 1), if there is one.
        time: The initial time: a number, or one per feature. By default `max_time / 4`.
            Assigning to `layer.time` sets the learned time, and `current_time()` reads it.
        max_time: The bound of the learned time, which sets the number of steps.
        frozen: Names to keep out of the parameters, such as `"contrast"`, `"time"` and
            `"function"`.
        learn: Further numbers of the model to learn: `"presmooth"` and `"integration"`, which
            stay below 8 pixels, `"alpha"`, or any other positive number that it has. None may
            start at 0, so the default model then has a `presmooth` of 0.5.
        tolerance: The error to allow, as for `diffuse`, in place of a number of cycles. In
            training it needs a diffusivity that stays the same during the call: a fixed one, or
            one that reads a `guide`. Otherwise leave it out, and choose `cycles`.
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
        learn: str | tuple[str, ...] = (),
        tolerance: float | None = None,
        cycles: int = 5,
        method: Method = "fed",
        spacing: float | tuple[float, ...] = 1.0,
        boundary: Boundary = "reflect",
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        rngs: nnx.Rngs | None = None,
    ) -> None:
        grid = GridSettings(ndim=ndim, spacing=spacing, boundary=boundary, dtype=dtype)
        timing = TimeSettings(time=time, max_time=max_time, frozen=frozen)
        steps = StepSettings(cycles=cycles, method=method, tolerance=tolerance)
        learned = LearnedDiffusivity(
            given=diffusivity, learn=learn, frozen=timing.frozen, grid=grid
        )
        core = DiffusionCore(grid=grid, timing=timing, steps=steps, diffusivity=learned)

        self.features, self.learn = features, learned.learn
        self._store_settings(core)
        core.check(trained_module_names(learned))
        self._store_diffusivity(learned)
        self._create_parameters(core.initial_parameters(features), param_dtype)
        self._adopt_modules(learned)

    def _layer_core(self) -> DiffusionCore:
        diffusivity = self._learned_diffusivity()
        return DiffusionCore(
            grid=diffusivity.grid,
            timing=TimeSettings.from_module(self),
            steps=StepSettings.from_module(self),
            diffusivity=diffusivity,
        )
