"""The core of `ConvPredictor`: a small convolutional network that predicts a diffusivity.

Its last step maps any numbers to a stable diffusivity: a sigmoid for pixels and links, and
`_bounded_tensor` for tensors.
"""

import dataclasses
import functools
import itertools
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn.initializers import Initializer
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._layers.grid import checked_input
from fedjax._layers.learned import Parameters
from fedjax._layers.settings import Settings, require_result_dtype
from fedjax._models.fields import Field, LinkWeights, Tensor
from fedjax._problem.grid_problem import GridProblem
from fedjax._space.layout import Layout
from fedjax._space.tensor_stencils import StencilName
from fedjax._terms.border import BorderTerm

Output = Literal["scalar", "links", "tensor"]

# Larger entries in a tensor's factor would let rounding push an eigenvalue past 1.
_MAX_FACTOR = 10.0


class ConvPredictorBase:
    """Marks both wrappers, so that a layer can tell what they will predict."""


class ParameterSpec(NamedTuple):
    """How a wrapper draws one parameter: `initializer(key, shape, dtype)`."""

    initializer: Initializer
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConvPredictorCore(Settings):
    """Everything about a `ConvPredictor` but its parameters."""

    ndim: int
    hidden: int
    depth: int
    output: Output
    stencil: StencilName
    dtype: DTypeLike | None = None

    def __post_init__(self) -> None:
        for name in ("ndim", "hidden", "depth"):
            checks.whole_number(name, getattr(self, name), 1)
        checks.require_choice("output", self.output, get_args(Output))
        checks.require_choice("stencil", self.stencil, get_args(StencilName))
        require_result_dtype(self.dtype)
        if self.stencil != "compact" and self.output != "tensor":
            raise ValueError(f"stencil={self.stencil!r} is for tensors. Pass output='tensor' too.")

    def parameter_specs(
        self, features: int, kernel_init: Initializer | None, bias_init: Initializer | None
    ) -> dict[str, ParameterSpec]:
        """A kernel and a bias for each of the `depth + 1` convolutions."""
        inputs = checks.whole_number("features", features, 1)
        # A pixel has ndim² links with the diagonals, and a tensor has as many entries.
        outputs = 1 if self.output == "scalar" else self.ndim**2
        widths = [inputs, *[self.hidden] * self.depth, outputs]
        window = (3,) * self.ndim
        specs = {}
        for index, (width_in, width_out) in enumerate(itertools.pairwise(widths)):
            # A small last layer starts the diffusivity near 1/2, where it learns fastest.
            scale = 2.0 if index < self.depth else 0.1
            normal = jax.nn.initializers.variance_scaling(scale, "fan_in", "normal")
            specs[f"kernel_{index}"] = ParameterSpec(
                kernel_init or normal, (*window, width_in, width_out)
            )
            specs[f"bias_{index}"] = ParameterSpec(
                bias_init or jax.nn.initializers.zeros, (width_out,)
            )
        return specs

    def apply(
        self,
        parameters: Parameters,
        x: ArrayLike,
        valid: ArrayLike | None,
        features: int | None = None,
    ) -> Field:
        """The diffusivity for `x`, whose last axis must have length `features` if that is given."""
        x = checked_input(x, self.ndim, features)
        mask = None if valid is None else _pixel_mask(valid, x, self.ndim)
        values = _predict(self, dict(parameters), x, mask)
        if self.output == "tensor":
            field = values.reshape(*values.shape[:-1], self.ndim, self.ndim)
            return Tensor(field, stencil=self.stencil)
        return LinkWeights(values) if self.output == "links" else values


def require_fit_to_borders(diffusivity: object, problem: GridProblem) -> None:
    """Refuse a `ConvPredictor` whose result a border's guard would turn into NaN in every call."""
    has_borders = any(isinstance(term, BorderTerm) for term in problem.dynamics.terms)
    if not (has_borders and isinstance(diffusivity, ConvPredictorBase)):
        return
    core = ConvPredictorCore.from_module(diffusivity)
    if core.output != "scalar" and core.ndim > 1:
        raise ValueError(
            "Dirichlet, Neumann and Robin borders need a diffusivity that acts along the axes in "
            f"the border's cells, but ConvPredictor(output={core.output!r}) also acts diagonally. "
            "Pass output='scalar', or hold those cells with fixed= in place of the border."
        )


def _pixel_mask(valid: ArrayLike, x: AnyArray, ndim: int) -> AnyArray:
    """`valid`, in any shape that a layer takes, with as many axes as `x`."""
    layout = Layout(tuple(x.shape), x.ndim - 1, batch_ndim=x.ndim - 1 - ndim, channels_last=True)
    return layout.to_internal(checks.boolean_array("valid", valid), "valid")


@functools.partial(jax.jit, static_argnums=0)
def _predict(
    core: ConvPredictorCore, parameters: Parameters, x: Array, valid: Array | None
) -> Array:
    """The diffusivity's values, flat along the last axis."""
    dtype = checks.working_dtype(x.dtype) if core.dtype is None else np.dtype(core.dtype)

    def run(parameters: Parameters, x: Array, valid: Array | None) -> Array:
        sample_shape, inside = x.shape[-core.ndim - 1 :], None
        if valid is not None:
            x = jnp.where(valid, x, 0)
            inside = jnp.broadcast_to(valid.any(-1), x.shape[:-1]).reshape(
                -1, *sample_shape[:-1], 1
            )
        y = x.reshape(-1, *sample_shape).astype(dtype)
        for index in range(core.depth + 1):
            kernel, bias = parameters[f"kernel_{index}"], parameters[f"bias_{index}"]
            if index > 0:
                # Each convolution must read at invalid pixels what it reads beyond the border.
                y = jax.nn.silu(y if inside is None else jnp.where(inside, y, 0))
            y = _convolve(y, kernel.astype(y.dtype))
            y += bias.astype(y.dtype).reshape((1,) * (y.ndim - 1) + (-1,))
            # Where a layer overflows, the output saturates and the cotangent is 0. But the next
            # kernel's gradient multiplies that by y, and 0 · ∞ is NaN.
            y = jnp.nan_to_num(y)
        y = y.reshape(*x.shape[:-1], -1)
        if core.output == "tensor":  # Rounding it to half precision would unbound its eigenvalues.
            return _bounded_tensor(y.astype(checks.working_dtype(dtype)), core.ndim)
        return jax.nn.sigmoid(y)

    return with_auto_sharding(run, parameters, x, valid, like=x)


def _convolve(
    x: Float[Array, "batch *spatial inputs"], kernel: Float[Array, "*window inputs outputs"]
) -> Float[Array, "batch *spatial outputs"]:
    ndim = x.ndim - 2
    data_axes = (0, ndim + 1, *range(1, ndim + 1))  # Batch, features, spatial.
    kernel_axes = (ndim + 1, ndim, *range(ndim))  # Outputs, inputs, window.
    axes = lax.ConvDimensionNumbers(lhs_spec=data_axes, rhs_spec=kernel_axes, out_spec=data_axes)
    return lax.conv_general_dilated(
        x, kernel, [1] * ndim, "SAME", dimension_numbers=axes, precision="highest"
    )


def _bounded_tensor(values: Array, ndim: int) -> Array:
    """D = I − (I + L Lᵀ)⁻¹, where L = I + `values`. Both are flat along the last axis.

    L Lᵀ has eigenvalues s ≥ 0, so D has s / (1 + s), which lie in [0, 1).

    No matrix is inverted. L Lᵀ is the sum of c cᵀ over the columns c of L, so start from D = 0
    and add one column at a time, by the Sherman-Morrison formula:

        w = (I − D) c,    D ← D + w wᵀ / (1 + wᵀ c).
    """
    entries = jnp.unstack(_MAX_FACTOR * jnp.tanh(values / _MAX_FACTOR), axis=-1)
    axes = range(ndim)
    tensor: dict[tuple[int, int], Array | float] = dict.fromkeys(itertools.product(axes, axes), 0.0)
    for k in axes:
        c = [entries[a * ndim + k] + float(a == k) for a in axes]
        w = [c[a] - sum(tensor[a, b] * c[b] for b in axes) for a in axes]
        denominator = 1 + sum(w[a] * c[a] for a in axes)
        tensor = {(a, b): entry + w[a] * w[b] / denominator for (a, b), entry in tensor.items()}
    return jnp.stack(list(tensor.values()), -1)
