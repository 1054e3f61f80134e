"""Turns whatever a user passes as `diffusivity` into a `GridModel`.

Built-in models already are one, and an array becomes an `Isotropic`. A function of the image, or
a user's `Model`, is traced once and wrapped in a `_FunctionModel`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._equation.closure import Closure, time_type
from fedjax._equation.operator import Operator
from fedjax._models.custom import Model
from fedjax._models.fields import Field, FixedField, Isotropic, Linear
from fedjax._models.internal_fields import InternalField
from fedjax._models.model import ArrayType, GridModel
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout

Diffusivity: TypeAlias = (
    ArrayLike | Field | Model | Callable[[Array], ArrayLike | Field | Model] | None
)


class Timed(NamedTuple):
    """Marks a user's function as one of (u, t), which `simulate` takes, and not of the image."""

    function: Callable[[Array, Array], object]


def as_model(
    diffusivity: object,
    grid: Grid,
    max_diffusivity: float,
    state_type: ArrayType,
    image_type: ArrayType,
) -> GridModel:
    """The prepared model for `diffusivity`. `GridModel.prepared` explains the other arguments."""

    def convert(value: object) -> GridModel:
        if value is None:
            return Linear()
        # An `Adaptive` is both a `GridModel` and a `Model`, so this test must come first.
        if isinstance(value, GridModel):
            return value.prepared(grid, max_diffusivity, state_type, image_type)
        if isinstance(value, Model):
            return convert(value.diffusivity)
        if isinstance(value, str | type):
            raise TypeError(
                f"diffusivity must be a number, an array, a model or a function, got {value!r}. "
                "Pass a model such as PeronaMalik(contrast, function='rational')."
            )
        if isinstance(value, Timed):
            return convert_timed(value.function)
        if callable(value):
            if not checks.accepts_arguments(value, 1):
                raise TypeError(
                    "A function as diffusivity must take one argument, the image. For a "
                    "diffusivity that depends on the time too, use fedjax.simulate."
                )
            # The function may return any kind of diffusivity, so its result is converted in turn.
            build = Closure.trace("diffusivity", lambda image: convert(value(image)), image_type)
            return _FunctionModel(build, grid.layout.for_guide(image_type.shape))
        return convert(Isotropic(checks.float_array("diffusivity", value, gaps=True)))

    def convert_timed(function: Callable[[Array, Array], object]) -> GridModel:
        types = image_type, time_type(state_type)
        build = Closure.trace("diffusivity", lambda u, t: convert(function(u, t)), *types)
        if not (build.reads(0) or build.reads(1) or build.has_effects):
            return build(None, None)  # It is constant, so no step needs to call it.
        return _TimedFunctionModel(build, grid.layout.for_guide(image_type.shape))

    return convert(diffusivity)


@pytree
class _FunctionModel(GridModel):
    """A model that calls a function of the image for another model, and delegates to that.

    `reach` and `radius` are needed before there is an image. They depend on no values, so they
    can be asked of the function's abstract result: a model with types in place of its arrays.
    """

    function: Closure[GridModel]  # Takes the image in user order, and gives a prepared model.
    image_layout: Layout = static()

    @property
    def reach(self) -> int | None:
        return self.function.abstract_result.reach

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return self.function.abstract_result.radius(grid, max_diffusivity)

    def operator(self, image: Array, grid: Grid, max_diffusivity: float) -> Operator:
        return self._model_for(image, grid, max_diffusivity).operator(image, grid, max_diffusivity)

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> InternalField:
        return self._model_for(image, grid, max_diffusivity).evaluate(image, grid, max_diffusivity)

    def _model_for(self, image: Array, grid: Grid, max_diffusivity: float) -> GridModel:
        return self.function(self._user_image(image, grid))

    def _user_image(self, image: Array, grid: Grid) -> Array:
        return self.image_layout.to_user(grid.packing.unpack(image))


@pytree
class _TimedFunctionModel(_FunctionModel):
    """The same for a function of the image and the time.

    Beside a front or a fast sink, the stages of a step dip below u = 0, and a g like that of a
    porous medium, g = u, dips with them. That is no fault of the function, so such a g counts as 0.

    Attributes:
        deepest_dip: How far u may lie below 0 for that. None allows any depth.
    """

    t: ArrayLike | None = None
    deepest_dip: Array | None = None

    @property
    def reads_time(self) -> bool:
        # A function of neither is still called in each step, for any effect that it has.
        return self.function.reads(1) or not self.function.reads(0)

    @property
    def forgives_dips(self) -> bool:
        return isinstance(self.function.abstract_result, Isotropic) and self.function.reads(0)

    def at_time(self, t: ArrayLike | None) -> GridModel:
        return replaced(self, t=t)

    def _model_for(self, image: Array, grid: Grid, max_diffusivity: float) -> GridModel:
        model = self.function(self._user_image(image, grid), self.t)
        if not self.forgives_dips:
            return model
        assert isinstance(model, Isotropic)
        g, u = jnp.asarray(model.values), grid.packing.unpack(image)
        has_dipped = u < 0 if self.deepest_dip is None else (u < 0) & (u >= -self.deepest_dip)
        if has_dipped.shape != g.shape:
            has_dipped = has_dipped.any(self.image_layout.internal_channel_axis, keepdims=True)
        return replaced(model, values=jnp.where(has_dipped & (g < 0), 0, g))


def fields_of(model: GridModel) -> GridModel:
    """`model`, or the model that its function returns, with types in place of its arrays."""
    return fields_of(model.function.abstract_result) if isinstance(model, _FunctionModel) else model


def is_law(diffusivity: object, model: GridModel) -> bool:
    """Whether the user's `diffusivity`, which became `model`, states a material's g(u).

    A plain function that returns values is taken to. A `Model` looks at an image as a whole, so it
    cannot be asked for g at the value of a border.
    """
    if isinstance(diffusivity, Model) or not isinstance(model, _FunctionModel):
        return False
    return model.function.reads(0) and isinstance(model.function.abstract_result, FixedField)


def with_deepest_dip(model: GridModel, depth: Array) -> GridModel | None:
    """`model`, which forgives a negative g only down to u = −`depth`. None if it forgives none."""
    if isinstance(model, _TimedFunctionModel) and model.forgives_dips:
        return replaced(model, deepest_dip=depth)
    return None
