"""Whatever a user passes as `diffusivity`, as a model."""

from collections.abc import Callable
from typing import TypeAlias

from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, static
from fedjax._core.types import Numbers, Unchecked
from fedjax._equation.closure import Closure
from fedjax._equation.operator import Operator
from fedjax._models.custom import Model
from fedjax._models.fields import Field, Isotropic, Linear
from fedjax._models.internal_fields import InternalField
from fedjax._models.model import GridModel
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout

Diffusivity: TypeAlias = (
    ArrayLike | Field | Model | Callable[[Array], ArrayLike | Field | Model] | None
)


def as_model(
    diffusivity: Unchecked, grid: Grid, limit: float, u: Numbers, seen: Numbers
) -> GridModel:
    """The checked model for `diffusivity`. The arguments are those of `GridModel.prepared`."""
    if diffusivity is None:
        return Linear()
    if isinstance(diffusivity, GridModel):
        return diffusivity.prepared(grid, limit, u, seen)
    if isinstance(diffusivity, Model):
        return as_model(diffusivity.diffusivity, grid, limit, u, seen)
    if isinstance(diffusivity, str | type):
        raise TypeError(
            f"diffusivity must be a number, an array, a model or a function, got {diffusivity!r}. "
            "Pass a model such as PeronaMalik(contrast, function='rational')."
        )
    if not callable(diffusivity):
        field = Isotropic(checks.float_array("diffusivity", diffusivity, gaps=True))
        return field.prepared(grid, limit, u, seen)
    function = Closure.trace(
        "diffusivity", lambda x: as_model(diffusivity(x), grid, limit, u, seen), seen
    )
    return _Computed(function, grid.layout.for_guide(seen.shape))


@pytree
class _Computed(GridModel):
    """A function from the image, in the user's axis order, to a model."""

    function: Closure
    layout: Layout = static()

    @property
    def reach(self) -> int | None:
        return self.function.result.reach

    def radius(self, grid: Grid, limit: float) -> float:
        return self.function.result.radius(grid, limit)

    def operator(self, image: Array, grid: Grid, limit: float) -> Operator:
        return self._model(image, grid).operator(image, grid, limit)

    def evaluate(self, image: Array, grid: Grid, limit: float) -> InternalField:
        return self._model(image, grid).evaluate(image, grid, limit)

    def _model(self, image: Array, grid: Grid) -> GridModel:
        return self.function(self.layout.to_user(grid.packing.unpack(image)))
