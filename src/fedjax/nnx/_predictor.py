"""`ConvPredictor` for NNX: a wrapper around `ConvPredictorCore`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax.nn.initializers import Initializer
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from fedjax._layers.predictor import ConvPredictorBase, ConvPredictorCore, Output
from fedjax._models.fields import Field
from fedjax._space.tensor_stencils import StencilName
from fedjax.nnx._shared import ParameterModule


class ConvPredictor(ParameterModule, ConvPredictorBase):
    """A small convolutional network that predicts the diffusivity for a layer.

    Pass it as the `diffusivity` of `Diffusion` or `Inpaint`. Its output is in the allowed range for
    any weights. It has `depth + 1` zero-padded convolutions of width 3, with SiLU between them.

    Args:
        features: The number of channels that it reads. That is the layer's number of features, or
            the guide's number of channels if you call the layer with one.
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
        kernel_init: The initializer of every kernel. By default He's, with a small last layer.
            Metadata from `nnx.with_partitioning` goes onto each parameter, as in `nnx.Conv`.
        bias_init: The initializer of every bias. By default zeros.
        rngs: The source of the initial weights.

    Examples:
        >>> predictor = fedjax.nnx.ConvPredictor(3, output="tensor", rngs=nnx.Rngs(0))
        >>> predictor(jnp.ones((2, 16, 16, 3))).field.shape
        (2, 16, 16, 2, 2)
    """

    _fixed_settings = (
        *("features", "ndim", "hidden", "depth"),
        *("param_dtype", "kernel_init", "bias_init"),
    )

    def __init__(
        self,
        features: int,
        *,
        ndim: int = 2,
        output: Output = "scalar",
        stencil: StencilName = "compact",
        hidden: int = 16,
        depth: int = 2,
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        kernel_init: Initializer | None = None,
        bias_init: Initializer | None = None,
        rngs: nnx.Rngs,
    ) -> None:
        self.features, self.stencil, self.dtype = features, stencil, dtype
        self.ndim, self.output, self.hidden, self.depth = ndim, output, hidden, depth
        specs = ConvPredictorCore.from_module(self).parameter_specs(
            features, kernel_init, bias_init
        )
        initial = {
            name: spec.initializer(rngs.params(), spec.shape, param_dtype)
            for name, spec in specs.items()
        }
        self._create_parameters(initial, param_dtype)

    def _assign(self, name: str, value: Any) -> Any:
        # Links and tensors take equally many outputs of the last convolution.
        if name == "output" and (value == "scalar") != (self.output == "scalar"):
            raise self._needs_new_module(name)
        return super()._assign(name, value)

    def __call__(self, x: ArrayLike, *, valid: ArrayLike | None = None) -> Field:
        """Predict the diffusivity for the image `x`.

        Args:
            x: The image, of shape (*batch, *spatial, features).
            valid: A boolean mask of the pixels inside the image. Every convolution reads zeros at
                the others, so padding an image does not change the result inside it. A layer passes
                its own mask here.
        """
        core = ConvPredictorCore.from_module(self)
        return core.apply(self._parameters(), x, valid, self.features)
