"""The built-in models that read the image, and how a diffusivity is shown to the user."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._models.custom import Model
from fedjax._models.fields import Field, LinkWeights, Tensor
from fedjax._models.internal_fields import InternalField, OnFilters, OnLinks, OnPixels
from fedjax._models.model import GridModel
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout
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
        u, masked = checks.data_and_mask("image", image)
        grid = checked_grid(checked_layout(u, channel_axis), spacing, boundary, valid, masked)
        to_internal = grid.layout.to_internal(checks.numpy_if_local(u))
        checks.require_finite("image", to_internal, "Mark those pixels with valid=.", grid.valid)
        limit = checks.number("max_diffusivity", max_diffusivity, positive=True)
        u = jnp.asarray(u, checks.working_dtype(u.dtype))

        def run(model: GridModel, grid: Grid, u: Array) -> Field:
            return to_user_field(model.evaluate(grid.internal_state(u), grid, limit), grid)

        model = self.prepared(grid, limit, jax.typeof(u), jax.typeof(u))
        return with_auto_sharding(run, model, grid, u, like=jnp.zeros(()))


def to_user_field(inner: InternalField, grid: Grid) -> Field:
    """A diffusivity in the user's axis order, with a value for each pixel."""
    layout = grid.layout

    def to_user(array: Array) -> Array:
        whole = [*layout.batch, *layout.padded]
        whole.insert(layout.internal_channel_axis % layout.internal_ndim, 1)
        return layout.to_user(grid.zero_invalid(array + jnp.zeros(whole, array.dtype)))

    if isinstance(inner, OnPixels):
        return to_user(inner.g)
    if isinstance(inner, OnLinks):
        links = [to_user(jnp.where(grid.is_open(offset), g, 0)) for offset, g in inner.g.items()]
        return LinkWeights(jnp.stack(links, -1))
    if isinstance(inner, OnFilters):
        g = jax.vmap(to_user, -1, -1)(inner.g)
        return g.reshape(*g.shape[:-2], -1)
    axes = range(grid.ndim)
    rows = [
        jnp.stack([to_user(inner.entries[min(a, b), max(a, b)]) for b in axes], -1) for a in axes
    ]
    return Tensor(jnp.stack(rows, -2), stencil=inner.stencil)
