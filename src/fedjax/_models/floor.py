"""A model with a least diffusivity, under which a steady state can always be found."""

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.pytree import pytree, static
from fedjax._models.internal_fields import InternalField, OnLinks, OnPixels, OnTensors
from fedjax._models.model import GridModel
from fedjax._space.grid import Grid


@pytree
class WithFloor(GridModel):
    """A prepared `model`, whose diffusivity along each axis is raised to at least `floor`."""

    model: GridModel
    floor: float = static()

    @property
    def reads_image(self) -> bool:
        return self.model.reads_image

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return self.model.radius(grid, max_diffusivity) + self.floor * grid.spectral_radius()

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> InternalField:
        field, floor = self.model.evaluate(image, grid, max_diffusivity), self.floor
        if isinstance(field, OnPixels):
            return OnPixels(jnp.maximum(field.g, floor), field.harmonic)
        if isinstance(field, OnLinks):  # The axes connect all pixels, so diagonals may stay closed.
            on_axes = {offset: jnp.maximum(field.g[offset], floor) for offset in grid.unit_offsets}
            return OnLinks({**field.g, **on_axes})
        assert isinstance(field, OnTensors)
        # This maps each eigenvalue from [0, 1] to [floor, 1].
        entries = {
            (a, b): (1 - floor) * x + floor * (a == b) for (a, b), x in field.entries.items()
        }
        return OnTensors(entries, field.stencil)
