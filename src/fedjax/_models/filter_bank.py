"""The model behind the `FilterDiffusion` layer, in which learned filters replace the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._models.internal_fields import OnFilters
from fedjax._models.model import OUT_OF_RANGE, ArrayType, GridModel
from fedjax._space.filter_bank import correlate
from fedjax._space.grid import Grid


@pytree
class FilterBank(GridModel):
    """A = −Σₖ Kₖᵀ diag(gₖ) Kₖ, for linear filters Kₖ and diffusivities gₖ ≥ 0.

    gₖ is either `given`, or 1 / (1 + rₖ) with rₖ = (Kₖ u / λₖ)². It is zero wherever the filter's
    window reaches beyond the domain, so nothing flows across a border or into an invalid pixel.

    Attributes:
        kernel: The filters, already normalised so that ‖Σₖ Kₖᵀ Kₖ‖ ≤ 1.
        contrast: λ for each filter. It is needed unless g is `given`.
        given: g, with the filters on its last axis.
        coupled: Whether the channels share one g, from the sum of their r.
    """

    kernel: Float[Array, "*window filters"]
    contrast: Array | None = None
    given: AnyArray | None = None
    coupled: bool = static(default=False)

    @property
    def reads_image(self) -> bool:
        return self.given is None

    @property
    def reach(self) -> None:
        return None  # The filters are no stencil of links, and need unpacked arrays.

    @property
    def reads_only_differences(self) -> bool:
        return True

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        if self.given is None:
            return self
        filter_axis = self.kernel.shape[-1:]
        g = grid.layout.to_internal(checks.numpy_if_local(self.given), "diffusivity", filter_axis)
        if checks.is_concrete((g, grid.valid)):
            # Only the values in use count. Their mask must be concrete even inside a user's `jit`.
            with jax.ensure_compile_time_eval():
                window_fits = np.asarray(grid.whole_windows(len(self.kernel) // 2))
            checks.require_range("diffusivity", g, max_diffusivity, where=window_fits[..., None])
        return replaced(self, given=g)

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return max_diffusivity  # ρ(A) ≤ max g · ‖Σₖ Kₖᵀ Kₖ‖, and that norm is at most 1.

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnFilters:
        kernel = self.kernel.astype(image.dtype)
        window_fits = grid.whole_windows(len(kernel) // 2)[..., None]
        if self.given is not None:
            g = jnp.where(window_fits, jnp.asarray(self.given, image.dtype), 0)
            is_in_range = checks.in_range(g, max_diffusivity)
            g = guards.guard(g, is_in_range, OUT_OF_RANGE, grid.layout.batch_ndim)
            return OnFilters(kernel, g)

        contrast = jnp.asarray(self.contrast, image.dtype).reshape((1,) * image.ndim + (-1,))
        responses = correlate(image, kernel, grid.packing.periodic)
        ratio = jnp.square(responses / contrast)
        guide_has_other_channels = image.shape[grid.channel_axis] != grid.layout.channels
        if self.coupled or guide_has_other_channels:
            ratio = grid.channel_sum(ratio)
        return OnFilters(kernel, jnp.where(window_fits, 1 / (1 + ratio), 0))
