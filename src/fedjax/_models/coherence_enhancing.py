"""The coherence-enhancing model: a diffusion tensor that smooths along lines and textures."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.defaults import TRUE_BY_DEFAULT
from fedjax._core.pytree import is_number, pytree, static, static_if
from fedjax._equation import guards
from fedjax._models.adaptive import Adaptive
from fedjax._models.internal_fields import OnTensors
from fedjax._models.model import ArrayType, GridModel
from fedjax._models.parameters import checked_contrast, checked_width
from fedjax._models.structure import structure_tensor
from fedjax._space.grid import Grid
from fedjax._space.smoothing import gaussian
from fedjax._space.tensor import Components, product, trace
from fedjax._space.tensor_stencils import StencilName, tensor_spectral_radius

# Below this coherence exp(−1/κ) is under 1e-43, and a direction may not exist.
_LEAST_COHERENCE = 0.01


@pytree
class CoherenceEnhancing(Adaptive):
    """A model that smooths along lines and texture, such as fibres or fingerprints.

    Its diffusion tensor has the eigenvalue α + (1 − α) exp(−λ⁴/κ) along the lines, and α across
    them. Their direction comes from the structure tensor, which is ∇u_σ ∇u_σᵀ after a Gaussian blur
    of width ρ. The lines run along the eigenvector of its smallest eigenvalue, and its eigenvalues
    μ give the coherence κ = Σ (μᵢ − μⱼ)² over i < j. In 3-D, the strong diffusion widens smoothly
    from a line to a plane as the two smallest eigenvalues approach each other.

    Args:
        contrast: The contrast λ, which is the gradient from which a pattern counts as lines. Give
            one number, or one for each channel. The default is one grey level of an 8-bit image
            scaled to [0, 1].
        presmooth: The width σ of the Gaussian blur that is applied before the gradient is measured,
            so that noise is not taken for edges. It is in the units of `spacing`. A Python number
            is static. A JAX array can be learned, but costs more and must not exceed 8 pixels.
        integration: The width ρ over which directions are averaged. It has the same units and
            limits as `presmooth`.
        alpha: The diffusivity α that remains across the lines, and where there are none. It lies in
            [0, 1].
        coupled: If true, all channels share one tensor, which is computed from all of them.
        stencil: How the tensor is turned into links between pixels. `"compact"` blurs lines that
            run obliquely to the axes, and `"sharp"` hardly does. With either, the result can leave
            the input's range. `"nonnegative"` keeps an accurately computed result within that
            range, as masks and probabilities need, but adds blur where the tensor is far from
            isotropic. Only `"sharp"` keeps fine lines at every angle.

    Examples:
        >>> fedjax.diffuse(np.eye(32), 5.0, diffusivity=fedjax.CoherenceEnhancing()).shape
        (32, 32)
    """

    contrast: ArrayLike = 1 / 255
    presmooth: ArrayLike = static_if(is_number, default=0.5, kw_only=True)
    integration: ArrayLike = static_if(is_number, default=4.0, kw_only=True)
    alpha: ArrayLike = dataclasses.field(default=0.001, kw_only=True)
    coupled: bool = static(default=TRUE_BY_DEFAULT, kw_only=True)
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

    @property
    def reads_only_differences(self) -> bool:
        return True

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        if grid.ndim not in (2, 3):
            raise ValueError(
                f"CoherenceEnhancing needs 2 or 3 spatial axes, but u has {grid.ndim}. "
                "Name the channels with channel_axis, or use PeronaMalik."
            )
        return self

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return tensor_spectral_radius(grid, self.stencil)

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnTensors:
        smoothed = gaussian(grid.for_channels_of(image), image, self.presmooth)
        structure = structure_tensor(
            smoothed, grid, self.contrast, coupled=self.coupled, stencil=self.stencil
        )
        deviator = _blurred_deviator(structure, grid, self.integration)
        orientation = _orientation(deviator, grid.ndim)

        alpha = jnp.asarray(self.alpha, smoothed.dtype)
        alpha = guards.guard(alpha, checks.in_range(alpha, 1), "alpha must lie in [0, 1].")
        # D = α I + (1 − α) exp(−1/κ) P. The structure tensor is already divided by λ², so this κ
        # is the docstring's κ / λ⁴.
        strength = (1 - alpha) * jnp.exp(-1 / orientation.coherence)
        tensor = {
            (a, b): alpha * float(a == b) + strength * entry
            for (a, b), entry in orientation.projector.items()
        }
        return OnTensors(tensor, self.stencil)


def _blurred_deviator(structure: Components, grid: Grid, width: ArrayLike) -> Components:
    """S = J − (tr J / d) I, the part of the structure tensor J without trace, blurred by `width`.

    S has the eigenvectors of the blurred J, and the same differences between eigenvalues, which is
    all that the model needs. Its last diagonal entry follows from tr S = 0, which saves one blur.
    """
    last = grid.ndim - 1
    mean_eigenvalue = trace(structure) / grid.ndim
    deviator = {}
    for (a, b), entry in structure.items():
        if (a, b) != (last, last):
            entry_grid = grid.for_channels_of(entry)
            centred = entry - mean_eigenvalue if a == b else entry
            deviator[a, b] = gaussian(entry_grid, centred, width)
    deviator[last, last] = -trace(deviator)
    return deviator


class _Orientation(NamedTuple):
    coherence: Array  # κ = Σ (μᵢ − μⱼ)² over i < j, for the eigenvalues μ.
    projector: Components  # P, onto the eigenvector of the least μ: along the structure.


def _orientation(deviator: Components, ndim: int) -> _Orientation:
    """κ and P for the tensor S = `deviator`, whose trace is zero.

    Both come from polynomials in S. The gradient of `eigh` would be NaN wherever two eigenvalues
    meet, as they do in every flat region.
    """
    # Work with S / size, whose squares cannot overflow. The size cancels, so it needs no gradient.
    size = lax.stop_gradient(1 + sum(jnp.abs(entry) for entry in deviator.values()))
    scaled = {key: entry / size for key, entry in deviator.items()}

    # As Σ μᵢ = 0, κ = d Σ μᵢ² = d Σ S[a, b]². An entry off the diagonal stands for two.
    squared_norm = sum((2.0 - (a == b)) * entry**2 for (a, b), entry in scaled.items())
    scaled_coherence = jnp.maximum(ndim * squared_norm, _LEAST_COHERENCE / size**2)
    # The cap keeps κ finite. Where it acts, exp(−1/κ) is 1 anyway.
    coherence = scaled_coherence * jnp.minimum(size, 1e9) ** 2

    # Σ μᵢ = 0 also gives μᵢ² ≤ κ (d − 1) / d². So the eigenvalues of `unit` lie in [−1, 1].
    unit = {
        key: entry * lax.rsqrt(scaled_coherence * (ndim - 1) / ndim**2)
        for key, entry in scaled.items()
    }
    projector = _projector_2d(unit) if ndim == 2 else _projector_3d(unit)
    return _Orientation(coherence, projector)


def _projector_2d(unit: Components) -> Components:
    """P = (I − U) / 2, since the eigenvalues of U = `unit` are −1 and 1."""
    return {(a, b): (float(a == b) - entry) / 2 for (a, b), entry in unit.items()}


def _projector_3d(unit: Components) -> Components:
    """A smooth P, as a polynomial in U = `unit`.

    U has the eigenvalues (−1, 1/2, 1/2) at a line, and (−1/2, −1/2, 1) at a plane. The cubic
    p(x) = 1/2 − 7/6 x + 2/3 x³ is 1 at −1 and −1/2, and 0 at 1/2 and 1. So p(U) projects exactly
    onto the line or the plane, and passes smoothly from one to the other.
    """
    unit_cubed = product(product(unit, unit), unit)
    projector = {
        (a, b): (a == b) / 2 - 7 / 6 * entry + 2 / 3 * unit_cubed[a, b]
        for (a, b), entry in unit.items()
    }
    # Between those cases p(U) is no projector. P ← 3P² − 2P³ pushes its eigenvalues towards 0 or 1.
    for _ in range(2):
        squared = product(projector, projector)
        cubed = product(squared, projector)
        projector = {key: 3 * squared[key] - 2 * cubed[key] for key in cubed}
    return projector
