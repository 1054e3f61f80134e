"""`Diffusion` for NNX: a wrapper around `DiffusionCore`."""

from __future__ import annotations

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from fedjax._core.defaults import TWO_BY_DEFAULT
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
    """A layer that smooths a feature map and keeps its edges.

    It takes an array of shape (*batch, *spatial, features), and returns one of the same shape. For
    each feature it learns a time, which says how far to smooth, and a contrast, which says what
    counts as an edge. The parameters are `log_contrast` and `time_logit`, with time = `max_time` ·
    sigmoid(`time_logit`). With the default method and border, the layer keeps the mean and never
    raises the 2-norm, whatever their values are.

    Args:
        features: The number of features, which is the length of the input's last axis.
        ndim: The number of spatial axes. Any axes before them are batch axes.
        diffusivity: What decides where to smooth. By default it is the model `PeronaMalik(0.25,
            coupled=False)`. If you give a model, training starts from its contrast. You can also
            give a fixed number or array, or a module such as `ConvPredictor`, which is trained with
            the layer. A module maps the image to a `Tensor`, to `LinkWeights`, or to an array with
            one channel or `features` channels. Link weights and arrays are clipped to [0, 1]. If
            the module has an argument `valid`, it receives the call's mask, if any, in the shape
            (*batch, *spatial, 1). A module that is a model's `function` is trained and clipped too.
        time: The diffusion time from which training starts. Give one number, or one for each
            feature. By default it is `max_time / 4`. `current_time()` returns the learned time.
            Assigning to `layer.time` sets it.
        max_time: The upper bound of the learned time. It sets the number of steps, and so the cost.
        frozen: The names of values that should not be learned, such as `"contrast"`, `"time"` or
            `"function"`. They keep their initial values, and are not parameters.
        learn: The names of further numbers of the model to learn. They may be `"presmooth"` and
            `"integration"`, which stay below 8 pixels, `"alpha"`, or any other positive number that
            the model has. None of them may start at 0. So if you name `"presmooth"`, the default
            model starts with a width of 0.5.
        tolerance: The error to allow, relative to the input's 2-norm, instead of a number of
            `cycles`. Under `jit` it needs a diffusivity that stays the same during the call: a
            fixed one, or one that reads a `guide`. The bound is then guaranteed. Otherwise leave it
            out, and choose `cycles`.
        cycles: The number of cycles, or runs of steps, into which the time is divided. At best the
            error falls as 1 / cycles, or as its square with `method="rkl2"`. The cost grows as
            √cycles.
        method: The scheme for the steps. `"fed"` computes the diffusivity once per cycle, and
            `"fsi"` at every step, which is more accurate. `"rkl2"` also computes it at every step,
            and is of second order. Its cycles grow in length.
        spacing: The distance between neighbouring pixels. Give one number, or one for each spatial
            axis.
        boundary: What happens at the border. `"reflect"` lets nothing cross it, `"periodic"` wraps
            around, and `"zero"` links it to pixels of value 0. `Dirichlet`, `Neumann` and `Robin`
            give it a value, a flux or an exchange with its surroundings. Pass one kind for all
            sides, or an entry for each spatial axis, which may be a pair (low, high).
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
        rngs: This is accepted but not used, because the initial parameters are not random.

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
        ndim: int = TWO_BY_DEFAULT,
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
