"""A small convolutional network that predicts a diffusivity, without Flax."""

import dataclasses
import functools
import itertools
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.types import Function, Numbers, Unchecked
from fedjax._layers.learned import Parameters
from fedjax._layers.settings import checked_input
from fedjax._models.fields import Field, LinkWeights, Tensor
from fedjax._space.tensor_stencils import StencilName

Output = Literal["scalar", "links", "tensor"]

# Larger entries in a tensor's factor would let rounding push an eigenvalue past 1.
_MAX_FACTOR = 10.0


@dataclasses.dataclass(frozen=True)
class Network:
    """Everything about a `ConvPredictor` but its parameters."""

    ndim: int
    hidden: int
    depth: int
    output: Output
    stencil: StencilName

    def __post_init__(self) -> None:
        for name in ("ndim", "hidden", "depth"):
            checks.whole_number(name, getattr(self, name), 1)
        checks.require_choice("output", self.output, get_args(Output))
        checks.require_choice("stencil", self.stencil, get_args(StencilName))
        if self.stencil != "compact" and self.output != "tensor":
            raise ValueError(f"stencil={self.stencil!r} is for tensors. Pass output='tensor' too.")

    def initializers(self, features: int) -> dict[str, tuple[Function, tuple[int, ...]]]:
        """Each parameter's initializer and shape."""
        outputs = 1 if self.output == "scalar" else self.ndim**2
        widths = [
            checks.whole_number("features", features, 1),
            *[self.hidden] * self.depth,
            outputs,
        ]
        entries: dict[str, tuple[Function, tuple[int, ...]]] = {}
        for index, pair in enumerate(itertools.pairwise(widths)):
            # A small last layer starts the diffusivity near 1/2, where it learns fastest.
            scale = 2.0 if index < self.depth else 0.1
            kernel = jax.nn.initializers.variance_scaling(scale, "fan_in", "normal")
            entries[f"kernel_{index}"] = kernel, (3,) * self.ndim + pair
            entries[f"bias_{index}"] = jax.nn.initializers.zeros, pair[1:]
        return entries

    def apply(self, parameters: Parameters, x: Unchecked, features: int | None = None) -> Field:
        values = _predict(self, dict(parameters), checked_input(x, self.ndim, features))
        if self.output == "tensor":
            field = values.reshape(*values.shape[:-1], self.ndim, self.ndim)
            return Tensor(field, stencil=self.stencil)
        return LinkWeights(values) if self.output == "links" else values


@functools.partial(jax.jit, static_argnums=0)
def _predict(network: Network, parameters: Parameters, x: Array) -> Array:
    def run(parameters: Parameters, x: Array) -> Array:
        y = x.reshape(-1, *x.shape[-network.ndim - 1 :]).astype(checks.working_dtype(x.dtype))
        for index in range(network.depth + 1):
            kernel, bias = (parameters[f"{name}_{index}"] for name in ("kernel", "bias"))
            y = _convolved(jax.nn.silu(y) if index else y, kernel.astype(y.dtype))
            y += bias.astype(y.dtype).reshape((1,) * (y.ndim - 1) + (-1,))
        y = jnp.nan_to_num(y.reshape(*x.shape[:-1], -1))
        return _tensor(y, network.ndim) if network.output == "tensor" else jax.nn.sigmoid(y)

    return with_auto_sharding(run, parameters, x, like=x)


def _convolved(x: Array, kernel: Array) -> Array:
    spatial = range(1, x.ndim - 1)
    data = (0, x.ndim - 1, *spatial)
    axes = lax.ConvDimensionNumbers(data, (x.ndim - 1, x.ndim - 2, *range(len(spatial))), data)
    return lax.conv_general_dilated(
        x, kernel, [1] * len(spatial), "SAME", dimension_numbers=axes, precision="highest"
    )


def _tensor(values: Array, ndim: int) -> Array:
    """D = I − (I + L Lᵀ)⁻¹, flat, where L = I + `values`. Its eigenvalues lie in [0, 1).

    The Sherman-Morrison formula adds one outer product for each column of L.
    """
    entries = jnp.unstack(_MAX_FACTOR * jnp.tanh(values / _MAX_FACTOR), axis=-1)
    axes = range(ndim)
    tensor: dict[tuple[int, int], Numbers] = dict.fromkeys(itertools.product(axes, axes), 0.0)
    for k in axes:
        column = [entries[a * ndim + k] + float(a == k) for a in axes]
        rest = [column[a] - sum(tensor[a, b] * column[b] for b in axes) for a in axes]
        size = 1 + sum(rest[a] * column[a] for a in axes)
        tensor = {(a, b): entry + rest[a] * rest[b] / size for (a, b), entry in tensor.items()}
    return jnp.stack(list(tensor.values()), -1)
