"""The model behind `FilterDiffusion`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._base import checks, guards
from fedjax._base.pytree import pytree
from fedjax._models.fields import OUT_OF_RANGE
from fedjax._models.model import Model
from fedjax._space.filter_bank import FilterOperator, correlate, whole_windows
from fedjax._space.grid import Grid


@pytree
class FilterBank(Model):
    """Normalised filters, with a given diffusivity for each or else the rational one."""

    kernel: Array
    contrast: Array | None = None
    diffusivity: Array | None = None

    @property
    def reads_image(self) -> bool:
        return self.diffusivity is None

    def prepared(self, grid: Grid, limit: float, u: Any, seen: Any) -> Model:
        if self.diffusivity is not None:
            g = self._inward(checks.readable(self.diffusivity), grid)
            where = None if grid.valid is None else grid.valid[..., None]
            checks.require_range("diffusivity", g, 1.0, where=where)
        return self

    def _inward(self, g: Any, grid: Grid) -> Any:
        return grid.layout.inward(g, "diffusivity", self.kernel.shape[-1:])

    def radius(self, grid: Grid, limit: float) -> float:
        return 1.0

    def operator(self, image: Array, grid: Grid, limit: float) -> FilterOperator:
        kernel = self.kernel.astype(image.dtype)
        whole = whole_windows(grid, len(kernel))[..., None]
        if self.diffusivity is not None:
            g = jnp.where(whole, self._inward(self.diffusivity, grid).astype(image.dtype), 0)
            g = guards.guard(g, checks.in_range(g, 1.0), OUT_OF_RANGE, grid.ndim + 2)
            return FilterOperator(kernel, g, grid.periodic)
        contrast = jnp.asarray(self.contrast, image.dtype).reshape((1,) * image.ndim + (-1,))
        ratio = jnp.square(correlate(image, kernel, grid.periodic) / contrast)
        if image.shape[grid.channel_axis] != grid.layout.channels:
            ratio = grid.channel_sum(ratio)
        return FilterOperator(kernel, jnp.where(whole, 1 / (1 + ratio), 0), grid.periodic)
