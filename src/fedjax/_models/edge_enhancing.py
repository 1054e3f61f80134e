"""Tensor diffusion that smooths along edges, but not across them."""

from typing import get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import is_number, pytree, replaced, static, static_if
from fedjax._core.types import Numbers
from fedjax._models import conductance
from fedjax._models.adaptive import Adaptive
from fedjax._models.conductance import EdgeFunction
from fedjax._models.internal_fields import OnTensors
from fedjax._models.model import GridModel, checked_contrast, checked_width
from fedjax._models.structure import structure_tensor
from fedjax._space.grid import Grid
from fedjax._space.smoothing import gaussian
from fedjax._space.tensor import trace
from fedjax._space.tensor_stencils import StencilName, tensor_radius


@pytree
class EdgeEnhancing(Adaptive):
    """The tensor with eigenvalue g(r) along ∇u_σ and 1 across it, with r = |∇u_σ|² / λ².

    That is D = I − (1 − g(r)) J / r, where J = ∇u_σ ∇u_σᵀ / λ² and r is its trace. Coupled
    channels sum their J.

    Args:
        contrast: λ: a number, or one for each channel.
        function: g, as for `PeronaMalik`. Your own must have g(0) = 1.
        presmooth: σ, as for `PeronaMalik`. Without it, the flux is Perona-Malik's.
        coupled: Whether the channels share one tensor.
        stencil: As for `Tensor`. `"nonnegative"` keeps masks and probabilities in range.

    Examples:
        >>> model = fedjax.EdgeEnhancing(0.02, presmooth=1.5)
        >>> fedjax.diffuse(np.tri(16), 5.0, diffusivity=model).shape
        (16, 16)
    """

    contrast: ArrayLike
    function: EdgeFunction = static_if(conductance.is_static, default="rational", kw_only=True)
    presmooth: ArrayLike = static_if(is_number, default=1.0, kw_only=True)
    coupled: bool = static(default=True, kw_only=True)
    stencil: StencilName = static(default="compact", kw_only=True)

    def __post_init__(self) -> None:
        conductance.require_conductance(self.function)
        checks.require_choice("stencil", self.stencil, get_args(StencilName))
        self.__dict__.update(
            contrast=checked_contrast(self.contrast),
            presmooth=checked_width("presmooth", self.presmooth),
        )

    def prepared(self, grid: Grid, limit: float, u: Numbers, seen: Numbers) -> GridModel:
        return replaced(self, function=conductance.traced(self.function, grid, u))

    def radius(self, grid: Grid, limit: float) -> float:
        return max(conductance.bound(self.function, limit), 1.0) * tensor_radius(grid, self.stencil)

    def evaluate(self, image: Array, grid: Grid, limit: float) -> OnTensors:
        image = gaussian(grid.for_channels_of(image), image, self.presmooth)
        structure = structure_tensor(image, grid, self.contrast, self.coupled, self.stencil)
        # (1 − g) / r has a limit at 0; this floor reaches it to within rounding in D.
        ratio = jnp.maximum(trace(structure), jnp.finfo(image.dtype).eps ** 0.5)
        loss = 1 - conductance.conduct(self.function, ratio, grid, limit)
        tensor = {(a, b): float(a == b) - loss * (j / ratio) for (a, b), j in structure.items()}
        return OnTensors(tensor, self.stencil)
