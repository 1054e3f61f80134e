"""Whatever a user passes as `diffusivity`, as a model."""

from typing import Any

from jaxtyping import Array

from fedjax._base import checks
from fedjax._base.closure import Closure
from fedjax._base.operator import Operator
from fedjax._base.pytree import pytree, static
from fedjax._models.fields import Isotropic, Linear
from fedjax._models.model import Model
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout


def as_model(diffusivity: Any, grid: Grid, limit: float, u: Any, seen: Any) -> Model:
    """The checked model for `diffusivity`. The arguments are those of `Model.prepared`."""
    if diffusivity is None:
        return Linear()
    if isinstance(diffusivity, Model):
        return diffusivity.prepared(grid, limit, u, seen)
    if isinstance(diffusivity, str | type):
        raise TypeError(
            f"diffusivity must be a number, an array, a model or a function, got {diffusivity!r}. "
            "Pass a model such as PeronaMalik(contrast, function='rational')."
        )
    if not callable(diffusivity):
        field = Isotropic(checks.float_array("diffusivity", diffusivity))
        return field.prepared(grid, limit, u, seen)
    function = Closure.trace(
        lambda x: as_model(diffusivity(x), grid, limit, u, x), seen, diffusivity
    )
    return _Computed(function, grid.layout.of_guide(seen.shape))


@pytree
class _Computed(Model):
    """A function from the image, in the user's axis order, to a model."""

    function: Closure
    layout: Layout = static()

    def radius(self, grid: Grid, limit: float) -> float:
        return self.function.result.radius(grid, limit)

    def operator(self, image: Array, grid: Grid, limit: float) -> Operator:
        return self.function(self.layout.outward(image)).operator(image, grid, limit)
