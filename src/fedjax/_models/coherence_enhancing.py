"""Tensor diffusion that smooths along lines and flow-like texture."""

import dataclasses
from typing import get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import is_number, pytree, static, static_if
from fedjax._core.types import Numbers
from fedjax._equation import guards
from fedjax._models.adaptive import Adaptive
from fedjax._models.internal_fields import OnTensors
from fedjax._models.model import GridModel, checked_contrast, checked_width
from fedjax._models.structure import structure_tensor
from fedjax._space.grid import Grid
from fedjax._space.smoothing import gaussian
from fedjax._space.tensor import Components, product, trace
from fedjax._space.tensor_stencils import StencilName, tensor_radius

# Below this coherence exp(−1/κ) is under 1e-43, and a direction may not exist.
_LEAST_COHERENCE = 0.01


@pytree
class CoherenceEnhancing(Adaptive):
    """Eigenvalue α + (1 − α) exp(−λ⁴/κ) along the structure, and α across it.

    The structure tensor is ∇u_σ ∇u_σᵀ, blurred by ρ. Its eigenvalues μ give the coherence
    κ = Σ (μᵢ − μⱼ)² over i < j, and the least belongs to the direction of the structure. In
    3-D the strong diffusion spreads smoothly from that line to a plane as the two least
    eigenvalues meet.

    Args:
        contrast: λ, the slope from which a structure counts: a number, or one for each
            channel. The default is one grey level for images in [0, 1].
        presmooth: σ, as for `PeronaMalik`.
        integration: ρ, the width over which directions are averaged; given like σ.
        alpha: α, in [0, 1].
        coupled: Whether the channels share one tensor.
        stencil: As for `Tensor`. Only `"sharp"` keeps fine lines at every angle.

    Examples:
        >>> fedjax.diffuse(np.eye(32), 5.0, diffusivity=fedjax.CoherenceEnhancing()).shape
        (32, 32)
    """

    contrast: ArrayLike = 1 / 255
    presmooth: ArrayLike = static_if(is_number, default=0.5, kw_only=True)
    integration: ArrayLike = static_if(is_number, default=4.0, kw_only=True)
    alpha: ArrayLike = dataclasses.field(default=0.001, kw_only=True)
    coupled: bool = static(default=True, kw_only=True)
    stencil: StencilName = static(default="sharp", kw_only=True)

    def __post_init__(self) -> None:
        alpha = checks.float_array("alpha", self.alpha)
        if alpha.ndim or (checks.is_concrete(alpha) and not checks.in_range(np.asarray(alpha), 1)):
            raise ValueError(f"alpha must be one number in [0, 1], got {self.alpha}.")
        checks.require_choice("stencil", self.stencil, get_args(StencilName))
        self.__dict__.update(
            contrast=checked_contrast(self.contrast),
            presmooth=checked_width("presmooth", self.presmooth),
            integration=checked_width("integration", self.integration),
        )

    def prepared(self, grid: Grid, limit: float, u: Numbers, seen: Numbers) -> GridModel:
        if grid.ndim not in (2, 3):
            raise ValueError(
                f"CoherenceEnhancing needs 2 or 3 spatial axes, but u has {grid.ndim}. "
                "Name the channels with channel_axis, or use PeronaMalik."
            )
        return self

    def radius(self, grid: Grid, limit: float) -> float:
        return tensor_radius(grid, self.stencil)

    def evaluate(self, image: Array, grid: Grid, limit: float) -> OnTensors:
        image = gaussian(grid.for_channels_of(image), image, self.presmooth)
        structure = structure_tensor(image, grid, self.contrast, self.coupled, self.stencil)
        mean = trace(structure) / grid.ndim
        deviator = {
            (a, b): gaussian(grid.for_channels_of(j), j - mean if a == b else j, self.integration)
            for (a, b), j in structure.items()
            if min(a, b) < grid.ndim - 1
        }
        deviator[grid.ndim - 1, grid.ndim - 1] = -trace(deviator)
        coherence, along = _direction(deviator, grid.ndim)
        alpha = jnp.asarray(self.alpha, image.dtype)
        alpha = guards.guard(alpha, checks.in_range(alpha, 1), "alpha must lie in [0, 1].")
        strength = (1 - alpha) * jnp.exp(-1 / coherence)
        tensor = {k: alpha * float(k[0] == k[1]) + strength * along[k] for k in along}
        return OnTensors(tensor, self.stencil)


def _direction(deviator: Components, ndim: int) -> tuple[Array, Components]:
    """κ, and the projector onto the least eigenvector.

    Polynomials replace `eigh`, whose gradient is NaN wherever two eigenvalues meet.
    """
    # Dividing by the size first keeps the squares within range.
    size = lax.stop_gradient(1 + sum(jnp.abs(entry) for entry in deviator.values()))
    deviator = {key: entry / size for key, entry in deviator.items()}
    squares: Numbers = ndim * sum((2.0 - (a == b)) * entry**2 for (a, b), entry in deviator.items())
    squares = jnp.maximum(squares, _LEAST_COHERENCE / size**2)
    coherence = squares * jnp.minimum(size, 1e9) ** 2
    # Scaled so that the eigenvalues lie in [−1, 1].
    unit = {k: s * lax.rsqrt(squares * (ndim - 1) / ndim**2) for k, s in deviator.items()}
    if ndim == 2:
        return coherence, {(a, b): (float(a == b) - s) / 2 for (a, b), s in unit.items()}
    # This cubic is 1 at −1 and −1/2, the least eigenvalues of a line and a plane, and 0 at
    # 1/2 and 1. Each pass of 3p² − 2p³ pushes the values between towards 0 or 1.
    cube = product(product(unit, unit), unit)
    along = {k: (k[0] == k[1]) / 2 - 7 / 6 * s + 2 / 3 * cube[k] for k, s in unit.items()}
    for _ in range(2):
        square = product(along, along)
        along = {k: 3 * square[k] - 2 * cubed for k, cubed in product(square, along).items()}
    return coherence, along
