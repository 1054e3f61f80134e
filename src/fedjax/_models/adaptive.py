"""The built-in models that read the image, and how a diffusivity is shown to the user."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._base import checks
from fedjax._device.sharding import automatic
from fedjax._models.custom import Model
from fedjax._models.fields import Field, LinkWeights, Tensor
from fedjax._models.inner import Inner, OnFilters, OnLinks, OnPixels
from fedjax._models.model import GridModel
from fedjax._space.domain import NOT_GIVEN, grid_of, layout_of
from fedjax._space.grid import Boundary, Grid


class Adaptive(GridModel, Model):
    def diffusivity(
        self,
        image: ArrayLike,
        *,
        spacing: float | tuple[float, ...] = 1.0,
        channel_axis: int | None = NOT_GIVEN,
        boundary: Boundary = "reflect",
        valid: ArrayLike | None = None,
        max_diffusivity: float = 1.0,
    ) -> Field:
        """What this model makes of `image`: an array, `LinkWeights` or a `Tensor`.

        The other arguments are those of `diffuse`, which takes the result as its `diffusivity`.
        """
        u, masked = checks.data("image", image)
        grid = grid_of(layout_of(u, channel_axis), spacing, boundary, valid, masked)
        inward = grid.layout.inward(checks.readable(u))
        checks.require_finite("image", inward, "Mark those pixels with valid=.", grid.valid)
        limit = checks.number("max_diffusivity", max_diffusivity, positive=True)
        u = jnp.asarray(u, checks.working_dtype(u.dtype))

        def run(model: GridModel, grid: Grid, u: Array) -> Field:
            return shown(model.inner(grid.state(u), grid, limit), grid)

        model = self.prepared(grid, limit, jax.typeof(u), jax.typeof(u))
        return automatic(run, model, grid, u, like=jnp.zeros(()))


def shown(inner: Inner, grid: Grid) -> Field:
    """A diffusivity in the user's axis order, with a value for each pixel."""
    layout = grid.layout

    def outward(array: Array) -> Array:
        whole = [*layout.batch, *layout.padded]
        whole.insert(layout.inner_channel_axis % layout.inner_ndim, 1)
        return layout.outward(grid.inside(array + jnp.zeros(whole, array.dtype)))

    if isinstance(inner, OnPixels):
        return outward(inner.g)
    if isinstance(inner, OnLinks):
        links = [outward(jnp.where(grid.is_open(offset), g, 0)) for offset, g in inner.g.items()]
        return LinkWeights(jnp.stack(links, -1))
    if isinstance(inner, OnFilters):
        g = jax.vmap(outward, -1, -1)(inner.g)
        return g.reshape(*g.shape[:-2], -1)
    axes = range(grid.ndim)
    rows = [
        jnp.stack([outward(inner.entries[min(a, b), max(a, b)]) for b in axes], -1) for a in axes
    ]
    return Tensor(jnp.stack(rows, -2), stencil=inner.stencil)
