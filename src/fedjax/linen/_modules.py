"""The Linen wrappers on grids: two layers, and two modules for their diffusivities.

They share one file because users' pickles name it.
"""

from __future__ import annotations

import flax.linen as nn
import jax.numpy as jnp
from jax.nn.initializers import Initializer
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers import conductance
from fedjax._layers.diffusion import DiffusionCore
from fedjax._layers.filter_diffusion import FilterDiffusionCore
from fedjax._layers.grid import GridSettings
from fedjax._layers.predictor import ConvPredictorBase, ConvPredictorCore, Output
from fedjax._layers.stepping import StepSettings
from fedjax._layers.timing import TimeSettings
from fedjax._models.fields import Field
from fedjax._space.borders import Boundary
from fedjax._space.tensor_stencils import StencilName
from fedjax._time.methods import Method
from fedjax.linen._model_layer import ModelLayer
from fedjax.linen._shared import SpatialModule, TimedGridLayer, declare_parameters


class Diffusion(ModelLayer, TimedGridLayer):
    """A layer that smooths a feature map and keeps its edges.

    This is the Linen form of `fedjax.nnx.Diffusion`, which describes it in full and has the same
    parameters. It reads the number of features from its input. Pass the arguments by keyword.

    Args:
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

    Examples:
        >>> variables = fedjax.linen.Diffusion().init(jax.random.key(0), jnp.ones((16, 16, 3)))
        >>> sorted(variables["params"])
        ['log_contrast', 'time_logit']
    """

    cycles: int = 5
    method: Method = "fed"
    spacing: float | tuple[float, ...] = 1.0
    boundary: Boundary = "reflect"
    learn: str | tuple[str, ...] = ()
    tolerance: float | None = None

    @nn.nowrap
    def _layer_core(self) -> DiffusionCore:
        diffusivity = self._learned_diffusivity()
        return DiffusionCore(
            grid=diffusivity.grid,
            timing=TimeSettings.from_module(self),
            steps=StepSettings.from_module(self),
            diffusivity=diffusivity,
        )


class FilterDiffusion(TimedGridLayer):
    """A layer that diffuses through a bank of learned filters, and so can keep texture.

    This is the Linen form of `fedjax.nnx.FilterDiffusion`, which describes it in full and has the
    same parameters. It reads the number of features from its input. Pass the arguments by keyword.

    Args:
        ndim: The number of spatial axes: 1, 2 or 3.
        filters: The number of filters. The default is one fewer than the pixels in a window, which
            is enough to span all patterns of zero mean.
        kernel_size: The width of the filters, an odd number.
        diffusivity: A module that predicts g from the filters' `responses`, with `filters` or
            `features * filters` values per pixel. Its output is clipped to [0, 1]. If it has an
            argument `valid`, it receives the call's mask of valid pixels.
        coupled: Whether the features share one g, from the sum of their squared responses. By
            default they do not. A guide with other channels is always shared. It has no effect on a
            `diffusivity`.
        time: The diffusion time from which training starts. Give one number, or one for each
            feature. By default it is `max_time / 4`.
        max_time: The upper bound of the learned time. It sets the number of steps, and so the cost.
        frozen: The values that should not be learned: `"contrast"`, `"time"` or both.
        tolerance: The error to allow, relative to the input's 2-norm, instead of a number of
            `cycles`. Under `jit` it needs a diffusivity that stays the same during the call: a
            fixed one, or one that reads a `guide`. The bound is then guaranteed. Otherwise leave it
            out, and choose `cycles`.
        cycles: The number of cycles into which the time is divided. With the default method, g is
            computed once in each.
        method: The scheme for the steps. `"fed"` computes the diffusivity once per cycle, and
            `"fsi"` at every step, which is more accurate. `"rkl2"` also computes it at every step,
            and is of second order. Its cycles grow in length.
        boundary: What happens at the border. It is `"reflect"`, `"periodic"` or `"zero"`, or one of
            them for each spatial axis.
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
    """

    filters: int | None = None
    kernel_size: int = 5
    cycles: int = 2
    boundary: Boundary = "reflect"
    coupled: bool | None = None
    tolerance: float | None = None
    method: Method = "fed"

    @nn.nowrap
    def _layer_core(self) -> FilterDiffusionCore:
        return FilterDiffusionCore(
            grid=GridSettings.from_module(self),
            timing=TimeSettings.from_module(self),
            steps=StepSettings.from_module(self),
            filters=self.filters,
            kernel_size=self.kernel_size,
            predictor=self.diffusivity,
            coupled=self.coupled,
        )

    def responses(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Array:
        """Kₖ x, of shape (*batch, *spatial, features * filters); zero where it does not count."""
        return self._layer_core().responses(self._parameters(x), x, valid)


class ConvPredictor(SpatialModule, ConvPredictorBase):
    """A small convolutional network that predicts the diffusivity for a layer.

    This is the Linen form of `fedjax.nnx.ConvPredictor`, which describes it in full and has the
    same parameters. It reads the number of features from its input. Pass the arguments by keyword.

    Args:
        ndim: The number of spatial axes.
        output: What it predicts. `"scalar"` gives one diffusivity per pixel, `"links"` gives
            `LinkWeights` with diagonal links, and `"tensor"` gives a `Tensor` with eigenvalues in
            [0, 1).
        stencil: How a predicted tensor is turned into links between pixels. It is `"compact"`,
            `"sharp"` or `"nonnegative"`, which `Tensor` describes.
        hidden: The number of channels in each hidden layer.
        depth: The number of hidden layers.
        dtype: The type of the convolutions and of the result. By default float32, or float64 for
            such an input. A `Tensor` is never less than float32, to keep its eigenvalues in range.
        param_dtype: The type of the parameters.
        kernel_init: The initializer of every kernel. By default it is He's, with a small last
            layer.
        bias_init: The initializer of every bias. By default zeros.
    """

    ndim: int = 2
    output: Output = "scalar"
    hidden: int = 16
    depth: int = 2
    param_dtype: DTypeLike = jnp.float32
    stencil: StencilName = "compact"
    dtype: DTypeLike | None = None
    kernel_init: Initializer | None = None
    bias_init: Initializer | None = None

    @nn.compact
    def __call__(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Field:
        """Predict the diffusivity for the image `x`.

        Args:
            x: The image, of shape (*batch, *spatial, features).
            valid: A boolean mask of the pixels inside the image. Every convolution reads zeros at
                the others, so padding an image does not change the result inside it. A layer passes
                its own mask here.
        """
        core = ConvPredictorCore.from_module(self)
        specs = core.parameter_specs(jnp.shape(x)[-1], self.kernel_init, self.bias_init)
        parameters = {
            name: self.param(name, spec.initializer, spec.shape, self.param_dtype)
            for name, spec in specs.items()
        }
        return core.apply(parameters, x, valid)


class Conductance(nn.Module):
    """A learnable edge function g(r), to pass as the `function` of a model.

    This is the Linen form of `fedjax.nnx.Conductance`, which describes it in full and has the same
    parameters.

    Args:
        knots: The number of points at which h is learned.
        dtype: The type of the result. By default it is the type in which g is computed.
        param_dtype: The type of the parameters.
    """

    knots: int = 16
    param_dtype: DTypeLike = jnp.float32
    dtype: DTypeLike | None = None

    @nn.compact
    def __call__(self, r: ArrayLike) -> Array:
        """g at each r, which is not negative."""
        initial = conductance.initial_parameters(self.knots)
        return conductance.apply(declare_parameters(self, initial, self.param_dtype), r, self.dtype)
