"""The model behind `FilterDiffusion`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import Numbers
from fedjax._equation import guards
from fedjax._models.fields import OUT_OF_RANGE
from fedjax._models.internal_fields import OnFilters
from fedjax._models.model import GridModel
from fedjax._space.filter_bank import correlate
from fedjax._space.grid import Grid


@pytree
class FilterBank(GridModel):
    """Normalised filters, with a given diffusivity for each or else the rational one."""

    kernel: Array
    contrast: Array | None = None
    given: Array | None = None
    coupled: bool = static(default=False)

    @property
    def reads_image(self) -> bool:
        return self.given is None

    @property
    def reach(self) -> None:
        return None

    def prepared(self, grid: Grid, limit: float, u: Numbers, seen: Numbers) -> GridModel:
        if self.given is None:
            return self
        tail = self.kernel.shape[-1:]
        g = grid.layout.to_internal(checks.numpy_if_local(self.given), "diffusivity", tail)
        if checks.is_concrete((g, grid.valid)):
            with jax.ensure_compile_time_eval():
                whole = np.asarray(grid.whole_windows(len(self.kernel) // 2))
            checks.require_range("diffusivity", g, 1.0, where=whole[..., None])
        return replaced(self, given=g)

    def radius(self, grid: Grid, limit: float) -> float:
        return 1.0

    def evaluate(self, image: Array, grid: Grid, limit: float) -> OnFilters:
        kernel = self.kernel.astype(image.dtype)
        whole = grid.whole_windows(len(kernel) // 2)[..., None]
        if self.given is not None:
            g = jnp.where(whole, jnp.asarray(self.given, image.dtype), 0)
            g = guards.guard(g, checks.in_range(g, 1.0), OUT_OF_RANGE, grid.layout.batch_ndim)
            return OnFilters(kernel, g)
        contrast = jnp.asarray(self.contrast, image.dtype).reshape((1,) * image.ndim + (-1,))
        ratio = jnp.square(correlate(image, kernel, grid.packing.periodic) / contrast)
        if self.coupled or image.shape[grid.channel_axis] != grid.layout.channels:
            ratio = grid.channel_sum(ratio)
        return OnFilters(kernel, jnp.where(whole, 1 / (1 + ratio), 0))
