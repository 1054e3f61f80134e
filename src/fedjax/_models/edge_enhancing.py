"""The edge-enhancing model: a diffusion tensor that smooths along edges, but not across them."""

from __future__ import annotations

from typing import get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.defaults import TRUE_BY_DEFAULT
from fedjax._core.pytree import is_number, pytree, replaced, static, static_if
from fedjax._models import conductance
from fedjax._models.adaptive import Adaptive
from fedjax._models.conductance import EdgeFunction
from fedjax._models.internal_fields import OnTensors
from fedjax._models.model import ArrayType, GridModel
from fedjax._models.parameters import checked_contrast, checked_width
from fedjax._models.structure import structure_tensor
from fedjax._space.grid import Grid
from fedjax._space.smoothing import gaussian
from fedjax._space.tensor import trace
from fedjax._space.tensor_stencils import StencilName, tensor_spectral_radius


@pytree
class EdgeEnhancing(Adaptive):
    """A model that smooths along edges, but not across them.

    Its diffusion tensor has the eigenvalue g(r) in the direction of the gradient ∇u_σ, and 1 in the
    other directions. Here u_σ is the image after a Gaussian blur of width σ, and r = |∇u_σ|² / λ².
    As a formula, D = I − (1 − g(r)) J / r, with J = ∇u_σ ∇u_σᵀ / λ². Coupled channels add up their
    J.

    Args:
        contrast: The contrast λ. Gradients well above it survive as edges. Give one number, or one
            for each channel. `estimate_contrast` gives a first guess.
        function: The edge function g(r), which says how the flow across an edge falls as the edge
            gets steeper. Give a name that `PeronaMalik` lists, such as `"rational"`, or your own
            function with g(0) = 1.
        presmooth: The width σ of the Gaussian blur that is applied before the gradient is measured,
            so that noise is not taken for edges. It is in the units of `spacing`. A Python number
            is static. A JAX array can be learned, but costs more and must not exceed 8 pixels. With
            a width of 0, the flux is that of Perona-Malik.
        coupled: If true, all channels share one tensor, which is computed from all of them.
        stencil: How the tensor is turned into links between pixels. `"compact"` blurs lines that
            run obliquely to the axes, and `"sharp"` hardly does. With either, the result can leave
            the input's range. `"nonnegative"` keeps an accurately computed result within that
            range, as masks and probabilities need, but adds blur where the tensor is far from
            isotropic.

    Examples:
        >>> model = fedjax.EdgeEnhancing(0.02, presmooth=1.5)
        >>> fedjax.diffuse(np.tri(16), 5.0, diffusivity=model).shape
        (16, 16)
    """

    contrast: ArrayLike
    function: EdgeFunction = static_if(conductance.is_static, default="rational", kw_only=True)
    presmooth: ArrayLike = static_if(is_number, default=1.0, kw_only=True)
    coupled: bool = static(default=TRUE_BY_DEFAULT, kw_only=True)
    stencil: StencilName = static(default="compact", kw_only=True)

    def __post_init__(self) -> None:
        conductance.require_edge_function(self.function)
        checks.require_choice("stencil", self.stencil, get_args(StencilName))
        self.__dict__.update(
            contrast=checked_contrast(self.contrast),
            presmooth=checked_width("presmooth", self.presmooth),
        )

    @property
    def reads_only_differences(self) -> bool:
        return True

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        return replaced(self, function=conductance.prepared(self.function, grid, state_type))

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        # The eigenvalues of D are g and 1.
        largest_eigenvalue = max(conductance.upper_bound(self.function, max_diffusivity), 1.0)
        return largest_eigenvalue * tensor_spectral_radius(grid, self.stencil)

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnTensors:
        smoothed = gaussian(grid.for_channels_of(image), image, self.presmooth)
        structure = structure_tensor(
            smoothed, grid, self.contrast, coupled=self.coupled, stencil=self.stencil
        )
        # D = I − (1 − g(r)) J / r is 0/0 where the image is flat. As g(0) = 1, D tends to I there,
        # and with this floor under r it gets there to within rounding.
        ratio = jnp.maximum(trace(structure), jnp.finfo(smoothed.dtype).eps ** 0.5)
        reduction = 1 - conductance.evaluate(self.function, ratio, grid, max_diffusivity)
        tensor = {
            (a, b): float(a == b) - reduction * (entry / ratio)
            for (a, b), entry in structure.items()
        }
        return OnTensors(tensor, self.stencil)
