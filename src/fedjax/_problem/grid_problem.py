"""A call on a grid: its arguments checked, and its image carried to the loop and back."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.closure import closures_in
from fedjax._equation.equation import EquationBounds
from fedjax._models.adaptive import to_user_field
from fedjax._models.computed import as_model
from fedjax._models.fields import Field, Linear
from fedjax._problem.bounds import Bounded, Mass
from fedjax._problem.grid_equation import GridEquation
from fedjax._problem.problem import Integrator, Problem
from fedjax._space.domain import require_spacing_fits
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout
from fedjax._time.integrate import integrate
from fedjax._time.plan import Plan

_MARK_INVALID = "Mark those pixels with valid=, a boolean mask that is False there."


@pytree
class GridProblem(Problem):
    """The image `u`, in the user's order, and the equation for it."""

    u: AnyArray
    equation: GridEquation
    image_layout: Layout = static()  # Of what the model reads: the guide, or else `u`.

    @classmethod
    def checked(
        cls,
        u: AnyArray,
        grid: Grid,
        *,
        guide: ArrayLike | None = None,
        fixed: ArrayLike | None = None,
        source: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
        target: ArrayLike | None = None,
        mass: ArrayLike | None = None,
        max_fidelity: float | None = None,
        min_mass: float | None = None,
        has_gaps: bool = False,
    ) -> "GridProblem":
        """The problem for these arguments of `diffuse`, with diffusivity 1 until `with_model`.

        `u` is a floating array. It must be finite at valid pixels, unless it `has_gaps`.
        """
        layout = image_layout = grid.layout
        if not has_gaps and not checks.is_traced(u):
            _checked_array("u", u, layout, grid.valid)
        equation = GridEquation(grid, Linear(), checks.working_dtype(u.dtype))
        # Beside the finest axis, one whose weights underflow has no effect anyway.
        require_spacing_fits(min(grid.spacing), equation.dtype)
        free = grid.valid  # The pixels that can change. None stands for all.
        if fixed is not None:
            mask = checks.numpy_if_local(checks.boolean_array("fixed", fixed))
            mask = layout.to_internal(mask, "fixed")
            equation, free = replaced(equation, fixed=mask), _both(free, ~mask)
        if source is not None:
            equation = replaced(equation, source=_checked_array("source", source, layout, free))
        if fidelity is not None:
            rates = _checked_array("fidelity", fidelity, layout, free)
            bounded = Bounded.checked("fidelity", rates, max_fidelity, free)
            if target is not None:
                target = _checked_array("target", target, layout, _both(free, rates != 0))
            equation = replaced(equation, fidelity=bounded, target=target)
        elif target is not None:
            raise ValueError("target has no effect without fidelity. Pass a fidelity too.")
        if guide is not None:
            image = checks.float_array("guide", guide, gaps=True)
            image_layout = layout.for_guide(tuple(image.shape))
            own_grid = (
                grid if image_layout.channels == layout.channels else grid.shared_by_channels()
            )
            image = image.reshape(image_layout.shape)
            image = _checked_array("guide", image, image_layout, own_grid.valid)
            equation = replaced(equation, guide=image)
        if mass is not None:
            masses = _checked_array("mass", mass, layout, grid.valid)
            equation = replaced(equation, mass=Mass.checked(masses, min_mass, grid.valid))
        return cls(u, equation, image_layout)

    def with_model(self, diffusivity: object, max_diffusivity: float = 1.0) -> Self:
        """This problem with the user's `diffusivity`, checked."""
        max_diffusivity = checks.number("max_diffusivity", max_diffusivity, positive=True)
        state_type = image_type = jax.typeof(self.u).update(dtype=self.dtype, weak_type=False)
        if self.has_guide:
            image_type = jax.eval_shape(lambda u: replaced(self, u=u).first_image(), self.u)
        model = as_model(diffusivity, self.grid, max_diffusivity, state_type, image_type)
        if self.has_guide and not model.reads_image:
            raise ValueError(
                "guide has no effect, since this diffusivity reads no image. "
                "Pass a model too, such as diffusivity=PeronaMalik(contrast)."
            )
        equation = replaced(self.equation, model=model, max_diffusivity=max_diffusivity)
        return replaced(self, equation=equation)

    @property
    def grid(self) -> Grid:
        return self.equation.grid

    @property
    def has_guide(self) -> bool:
        return self.equation.guide is not None

    @property
    def batch_ndim(self) -> int:
        return self.grid.layout.batch_ndim

    def bounds(self) -> EquationBounds:
        return self.equation.bounds()

    def per_channel(self, values: AnyArray) -> AnyArray:
        return self.grid.layout.per_channel(values)

    def initial_state(self) -> Array:
        return self.grid.internal_state(jnp.asarray(self.u, self.dtype))

    def integrator(self, initial_state: Array) -> Integrator:
        return functools.partial(_integrate_samples, self.equation.starting_from(initial_state))

    def result(self, state: Array) -> Array:
        """`state` in the form of `u`, whose fixed and invalid pixels it takes over exactly."""
        layout, fixed = self.grid.layout, self.equation.fixed
        free = self.grid.valid if fixed is None else _both(self.grid.valid, ~fixed)
        state = state.astype(self.u.dtype)
        if free is not None:
            state = jnp.where(free, state, layout.to_internal(self.u))
        return layout.to_user(state)

    def require_finite(self, result: AnyArray) -> None:
        values = self.grid.layout.to_internal(checks.numpy_if_local(result))
        if not checks.all_finite(values, self.grid.valid):
            raise ValueError(
                "The result is not finite. Either a function's diffusivity left "
                f"[0, max_diffusivity={self.equation.max_diffusivity:g}], a smoothing width given "
                f"as an array exceeds 8 pixels, or the data overflowed {result.dtype}. Bound the "
                "function, or scale the data down."
            )

    def first_image(self) -> Array:
        """What the model reads in the first cycle, in the user's order."""
        return self.image_layout.to_user(self.equation.model_image(self.initial_state()))

    def first_diffusivity(self) -> Field:
        """What the model makes of that image, in the user's order."""
        equation = self.equation
        image = equation.model_image(self.initial_state())
        field = equation.model.evaluate(image, self.grid, equation.max_diffusivity)
        return to_user_field(field, self.grid)


def _checked_array(name: str, value: object, layout: Layout, where: AnyArray | None) -> AnyArray:
    """`value` in the internal order, refused if it is not finite `where` it counts."""
    array = checks.numpy_if_local(checks.float_array(name, value, gaps=True))
    array = layout.to_internal(array, name)
    checks.require_finite(name, array, _MARK_INVALID, where)
    return array


def _both(mask: AnyArray | None, other: AnyArray) -> AnyArray:
    return other if mask is None else mask & other


def _integrate_samples(equation: GridEquation, state: Array, time: Array, plan: Plan) -> Array:
    """`integrate`, with each of a layer's batch axes turned into a `vmap`.

    A backend may then run the batch in groups. That cannot be done for a user's function, which was
    traced for the whole batch.
    """
    layout = equation.grid.layout
    if not layout.batch_ndim or closures_in(equation):
        return integrate(equation, state, time, plan)

    def has_batch_axis(leaf: Array) -> bool:
        return jnp.ndim(leaf) >= layout.internal_ndim  # Only arrays in the internal order do.

    def in_axis(leaf: Array) -> int | None:
        return 0 if has_batch_axis(leaf) and leaf.shape[0] != 1 else None

    def squeeze_shared(leaf: Array) -> Array:
        return leaf[0] if has_batch_axis(leaf) and leaf.shape[0] == 1 else leaf

    equation = replaced(equation, grid=replaced(equation.grid, layout=layout.without_batch_axis()))
    equation_axes, time_axis = jax.tree.map(in_axis, (equation, time))
    equation, time = jax.tree.map(squeeze_shared, (equation, time))
    mapped = jax.vmap(_integrate_samples, (equation_axes, 0, time_axis, None))
    return mapped(equation, state, time, plan)
