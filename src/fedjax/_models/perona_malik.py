"""The Perona-Malik model: isotropic diffusion that slows down where the image has edges."""

from __future__ import annotations

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.arrays import sum_of
from fedjax._core.defaults import TRUE_BY_DEFAULT
from fedjax._core.pytree import is_number, pytree, replaced, static, static_if
from fedjax._equation.operator import Operator
from fedjax._models import conductance
from fedjax._models.adaptive import Adaptive
from fedjax._models.conductance import EdgeFunction
from fedjax._models.contrast import terms_over_contrast
from fedjax._models.internal_fields import OnLinks, OnPixels
from fedjax._models.model import ArrayType, GridModel
from fedjax._models.parameters import checked_contrast, checked_width
from fedjax._space.grid import Grid
from fedjax._space.smoothing import gaussian


@pytree
class PeronaMalik(Adaptive):
    """A model that keeps edges, by lowering the diffusivity where the image is steep.

    The diffusivity is g(r), with r = |∇u_σ|² / λ². Here λ is the contrast, and u_σ is the image
    after a Gaussian blur of width σ.

    | `function` | g(r) |
    |---|---|
    | `"rational"` | 1 / (1 + r) |
    | `"exponential"` | exp(−r) |
    | `"charbonnier"` | 1 / √(1 + r) |
    | `"weickert"` | 1 − exp(−3.31488 / r⁴) |
    | `"tukey"` | (1 − r/2)² up to r = 2, then 0 |

    Args:
        contrast: The contrast λ. Gradients well above it survive as edges. Give one number, or one
            for each channel. `estimate_contrast` gives a first guess.
        function: The edge function g(r). Give a name from the table, or your own elementwise
            function with values in [0, `max_diffusivity`]. If it is a Flax module, such as
            `Conductance`, a layer learns it.
        presmooth: The width σ of the Gaussian blur that is applied before the gradient is measured,
            so that noise is not taken for edges. It is in the units of `spacing`. A Python number
            is static. A JAX array can be learned, but costs more and must not exceed 8 pixels.
        gradient: Where the gradient is measured. `"magnitude"` computes g at each pixel from
            central differences, and gives each link the mean of its two pixels. `"directional"`
            computes g on each link, from the difference between its two pixels.
        coupled: If true, all channels share one g, which is computed from the sum of their r.

    Examples:
        >>> model = fedjax.PeronaMalik(0.05, function="tukey", gradient="directional")
        >>> fedjax.diffuse([0.0, 0.02, 1.0, 1.02], 50, diffusivity=model).round(2)
        Array([0.01, 0.01, 1.01, 1.01], dtype=float32)
    """

    contrast: ArrayLike
    function: EdgeFunction = static_if(conductance.is_static, default="rational", kw_only=True)
    presmooth: ArrayLike = static_if(is_number, default=0.0, kw_only=True)
    gradient: Literal["magnitude", "directional"] = static(default="magnitude", kw_only=True)
    coupled: bool = static(default=TRUE_BY_DEFAULT, kw_only=True)

    def __post_init__(self) -> None:
        conductance.require_edge_function(self.function)
        checks.require_choice("gradient", self.gradient, ("magnitude", "directional"))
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
        return conductance.upper_bound(self.function, max_diffusivity) * grid.spectral_radius()

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnPixels | OnLinks:
        smoothed = gaussian(grid.for_channels_of(image), image, self.presmooth)
        on_pixels = self.gradient == "magnitude"
        terms = _ratio_on_pixels if on_pixels else _ratios_on_links
        ratios = terms_over_contrast(terms, smoothed, self.contrast, grid, coupled=self.coupled)
        g = [conductance.evaluate(self.function, r, grid, max_diffusivity) for r in ratios]
        if on_pixels:
            (pixel_g,) = g
            return OnPixels(pixel_g)
        return OnLinks(dict(zip(grid.unit_offsets, g, strict=True)))

    def scaled_operator(
        self, image: Array, grid: Grid, max_diffusivity: float, factor: Array
    ) -> Operator:
        if type(self) is not PeronaMalik:  # A subclass may build its operator in another way.
            return super().scaled_operator(image, grid, max_diffusivity, factor)
        # A is linear in g. The factor joins the kernel that makes g, where on the finished links
        # it would take a kernel for each axis, both forwards and backwards.
        field = self.evaluate(image, grid, max_diffusivity)
        factor = grid.packing.backend.broadcast(factor, jax.tree.leaves(field)[0])
        stencil = jax.tree.map(lambda g: factor * g, field).operator(grid)
        return grid.packing.materialize_for_value(stencil)


def _ratio_on_pixels(grid: Grid, image: Array, scale: Array) -> list[Array]:
    """The one term r = |∇u|² / λ², from central differences. `scale` is 1/λ."""
    return [sum_of([jnp.square(scale * slope) for slope in grid.gradient(image)])]


def _ratios_on_links(grid: Grid, image: Array, scale: Array) -> list[Array]:
    """For each axis, r = (∂u / λ)² from the difference across each link. `scale` is 1/λ."""
    return [jnp.square(scale * slope) for slope in grid.forward_differences(image)]
