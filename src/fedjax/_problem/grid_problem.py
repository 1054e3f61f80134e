"""A call on a grid: its arguments checked, and its image carried to the loop and back."""

import contextlib
import functools
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.closure import closures_in
from fedjax._equation.equation import EquationBounds
from fedjax._models.adaptive import Adaptive, to_user_field
from fedjax._models.computed import as_model
from fedjax._models.custom import Model
from fedjax._models.fields import Field, FixedField, Linear
from fedjax._models.model import UNBOUNDED, ArrayType, GridModel
from fedjax._problem.bounds import Mass
from fedjax._problem.given_terms import both, fidelity_terms, require_linear_borders, source_terms
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.problem import Integrator, Problem
from fedjax._space.borders import Outflow, Side
from fedjax._space.domain import require_spacing_fits
from fedjax._space.geometry import RULE_OF_FACES
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout
from fedjax._terms.border import CROSSES_BORDER, BorderTerm, oblique_parts
from fedjax._terms.term import checked_array
from fedjax._time.integrate import integrate
from fedjax._time.plan import Plan

_NEEDS_SIMULATE = (
    "A source or a border depends on the state or the time, which only fedjax.simulate allows. "
    "Use that, or pass arrays in place of functions. A Term that reads neither must say so, with "
    "reads_state = reads_time = False."
)


@pytree
class GridProblem(Problem):
    """The image `u`, in the user's order, and what makes it change."""

    u: AnyArray
    dynamics: GridDynamics
    image_layout: Layout = static()  # Of what the model reads: the guide, or else `u`.
    has_default_bound: bool = static(default=False, kw_only=True)  # On the diffusivity.

    @classmethod
    def checked(
        cls,
        u: AnyArray,
        grid: Grid,
        *,
        guide: ArrayLike | None = None,
        fixed: ArrayLike | None = None,
        source: object = None,
        fidelity: ArrayLike | None = None,
        target: ArrayLike | None = None,
        mass: ArrayLike | None = None,
        max_fidelity: float | None = None,
        min_mass: float | None = None,
        has_gaps: bool = False,
        is_simulation: bool = False,
        is_physical: bool = False,
    ) -> Self:
        """The problem for these arguments of `diffuse`, with diffusivity 1 until `with_model`.

        `u` is a floating array. It must be finite at valid pixels, unless it `has_gaps`.
        Terms may read the state or the time only if it `is_simulation`. Such a problem, or
        one that `is_physical`, may have any border, and must be `completed` as in `physics.py`.
        """
        layout = image_layout = grid.layout
        if not has_gaps and not checks.is_traced(u):
            checked_array("u", u, layout, grid.valid)
        dtype = checks.working_dtype(u.dtype)
        # Beside the finest axis, one whose weights underflow has no effect anyway.
        require_spacing_fits(min(grid.spacing), dtype)
        if callable(source) and not is_simulation:
            raise TypeError(_NEEDS_SIMULATE)
        borders, grid = grid.borders or {}, replaced(grid, borders=None)
        if not (is_simulation or is_physical):
            require_linear_borders(borders.values())
        dynamics, state_type = GridDynamics(grid, Linear(), dtype), _state_type(u)
        free = grid.valid  # The pixels that can change. None stands for all.
        if fixed is not None:
            mask = checks.numpy_if_local(checks.boolean_array("fixed", fixed))
            mask = layout.to_internal(mask, "fixed")
            dynamics, free = replaced(dynamics, fixed=mask), both(free, ~mask)
        terms = [
            *source_terms(source, grid, state_type, free, is_simulation),
            *fidelity_terms(fidelity, target, max_fidelity, layout, free),
            *(BorderTerm(x, side).prepared(grid, state_type) for side, x in borders.items()),
        ]
        # The constant terms come first, so that they can be added up once for all steps.
        terms.sort(key=lambda term: term.reads_state or term.reads_time)
        dynamics = replaced(dynamics, terms=tuple(terms))
        if dynamics.has_varying_terms and not is_simulation:
            raise TypeError(_NEEDS_SIMULATE)
        if guide is not None:
            image = checks.float_array("guide", guide, gaps=True)
            image_layout = layout.for_guide(tuple(image.shape))
            own_grid = (
                grid if image_layout.channels == layout.channels else grid.shared_by_channels()
            )
            image = image.reshape(image_layout.shape)
            image = checked_array("guide", image, image_layout, own_grid.valid)
            dynamics = replaced(dynamics, guide=image)
        if mass is not None:
            masses = checked_array("mass", mass, layout, grid.valid)
            dynamics = replaced(dynamics, mass=Mass.checked(masses, min_mass, grid.valid))
        return cls(u, dynamics, image_layout)

    def with_model(self, diffusivity: object, max_diffusivity: float | None = None) -> Self:
        """This problem with the user's `diffusivity`, checked.

        The default bound is 1, or the largest value if that is known and does not fit under 1.
        """
        if max_diffusivity is not None:
            return self._with_bounded_model(diffusivity, max_diffusivity)
        is_model = callable(diffusivity) or isinstance(diffusivity, GridModel | Model | None)
        is_data = isinstance(diffusivity, FixedField) or not is_model
        if is_data and checks.is_concrete(diffusivity):
            with contextlib.suppress(ValueError):  # If the bound is not the cause, it comes again.
                return replaced(self._with_bounded_model(diffusivity, 1.0), has_default_bound=True)
        largest = None
        if is_data and checks.known_values(diffusivity) is not None:
            largest = self._with_bounded_model(diffusivity, UNBOUNDED).largest_diffusivity()
        bound = 1.0 if largest is None or largest <= checks.SLACK else largest
        return replaced(self._with_bounded_model(diffusivity, bound), has_default_bound=True)

    def largest_diffusivity(self) -> float | None:
        """That of a model that is data, if its values can be read now."""
        model = self.dynamics.model
        known = checks.known_values(model) if isinstance(model, FixedField) else None
        return None if known is None else known.largest(self.grid)

    def with_tight_bounds(self) -> Self | None:
        largest = self.largest_diffusivity() if self.has_default_bound else None
        if largest is None or largest >= self.dynamics.max_diffusivity:
            return None
        return replaced(self, dynamics=replaced(self.dynamics, max_diffusivity=max(largest, 1e-36)))

    def _with_bounded_model(self, diffusivity: object, max_diffusivity: float) -> Self:
        max_diffusivity = checks.number("max_diffusivity", max_diffusivity, positive=True)
        state_type = image_type = _state_type(self.u)
        if self.has_guide:
            image_type = jax.eval_shape(lambda u: replaced(self, u=u).first_image(), self.u)
        model = as_model(diffusivity, self.grid, max_diffusivity, state_type, image_type)
        if self.has_guide and not model.reads_image:
            raise ValueError(
                "guide has no effect, since this diffusivity reads no image. "
                "Pass a model too, such as diffusivity=PeronaMalik(contrast)."
            )
        dynamics = replaced(self.dynamics, model=model, max_diffusivity=max_diffusivity)
        problem = replaced(self, dynamics=dynamics)
        sides = [side for side, x in dynamics.borders.items() if not isinstance(x, Outflow)]
        if sides:
            problem._require_model_fits_borders(sides)
        return problem

    def _require_model_fits_borders(self, sides: list[Side]) -> None:
        """Refuse a model that is oblique at a border. A guard catches a traced field."""
        dynamics = self.dynamics
        model = dynamics.model.at_time(0.0)
        is_known = not model.reads_image and checks.is_concrete((model, self.grid.valid))

        def crossings(image: Array) -> list[Array]:
            field = model.evaluate(image, self.grid, dynamics.max_diffusivity)
            return [x for side in sides for x in oblique_parts(field, self.grid, side)]

        image = jax.eval_shape(
            lambda u: dynamics.model_image(replaced(self, u=u).initial_state()), self.u
        )
        if not jax.eval_shape(crossings, image):
            return
        if isinstance(model, Adaptive):
            raise ValueError(CROSSES_BORDER)
        if is_known:
            with jax.ensure_compile_time_eval():
                if any(x.any() for x in crossings(jnp.zeros((), self.dtype))):
                    raise ValueError(CROSSES_BORDER)

    @property
    def grid(self) -> Grid:
        return self.dynamics.grid

    @property
    def state_type(self) -> ArrayType:
        """The type of the u that a user's function gets."""
        return _state_type(self.u)

    @property
    def has_guide(self) -> bool:
        return self.dynamics.guide is not None

    @property
    def batch_ndim(self) -> int:
        return self.grid.layout.batch_ndim

    def bounds(self) -> EquationBounds:
        return self.dynamics.bounds()

    def per_channel(self, values: AnyArray) -> AnyArray:
        return self.grid.layout.per_channel(values)

    def initial_state(self) -> Array:
        return self.grid.internal_state(jnp.asarray(self.u, self.dtype))

    def integrator(self, initial_state: Array) -> Integrator:
        return functools.partial(_integrate_samples, self.dynamics.starting_from(initial_state))

    def result(self, state: Array) -> Array:
        """`state` in the form of `u`, whose fixed and invalid pixels it takes over exactly."""
        layout, fixed = self.grid.layout, self.dynamics.fixed
        free = self.grid.valid if fixed is None else both(self.grid.valid, ~fixed)
        state = state.astype(self.u.dtype)
        if free is not None:
            state = jnp.where(free, state, layout.to_internal(self.u))
        return layout.to_user(state)

    def require_finite(self, result: AnyArray) -> None:
        values = self.grid.layout.to_internal(checks.numpy_if_local(result))
        if not checks.all_finite(values, self.grid.valid):
            raise ValueError(
                "The result is not finite. Either a function's diffusivity left "
                f"[0, max_diffusivity={self.dynamics.max_diffusivity:g}], a smoothing width given "
                f"as an array exceeds 8 pixels, or the data overflowed {result.dtype}. Bound the "
                f"function, or scale the data down. {self.rules_of_terms}".rstrip()
            )

    @property
    def rules_of_terms(self) -> str:
        """What the terms demand of their values, for a message about a result of NaN."""
        rules = [term.rule for term in self.dynamics.terms if term.rule]
        if self.grid.geometry is not None:
            rules += [RULE_OF_FACES, "Beside Cells, a tensor must be diagonal."]
        return " ".join(dict.fromkeys(rules))

    def first_image(self) -> Array:
        """What the model reads in the first cycle, in the user's order."""
        return self.image_layout.to_user(self.dynamics.model_image(self.initial_state()))

    def first_diffusivity(self) -> Field:
        """What the model makes of that image, in the user's order."""
        dynamics = self.dynamics
        image = dynamics.model_image(self.initial_state())
        field = dynamics.model.evaluate(image, self.grid, dynamics.max_diffusivity)
        return to_user_field(field, self.grid)


ProblemT = TypeVar("ProblemT", bound=GridProblem)


def _state_type(u: AnyArray) -> ArrayType:
    return jax.typeof(u).update(dtype=checks.working_dtype(u.dtype), weak_type=False)


def _integrate_samples(dynamics: GridDynamics, state: Array, time: Array, plan: Plan) -> Array:
    """`integrate`, with each of a layer's batch axes turned into a `vmap`.

    A backend may then run the batch in groups. That cannot be done for a user's function, which was
    traced for the whole batch.
    """
    layout = dynamics.grid.layout
    if not layout.batch_ndim or closures_in(dynamics):
        return integrate(dynamics, state, time, plan)

    def has_batch_axis(leaf: Array) -> bool:
        return jnp.ndim(leaf) >= layout.internal_ndim  # Only arrays in the internal order do.

    def in_axis(leaf: Array) -> int | None:
        return 0 if has_batch_axis(leaf) and leaf.shape[0] != 1 else None

    def squeeze_shared(leaf: Array) -> Array:
        return leaf[0] if has_batch_axis(leaf) and leaf.shape[0] == 1 else leaf

    dynamics = replaced(dynamics, grid=replaced(dynamics.grid, layout=layout.without_batch_axis()))
    dynamics_axes, time_axis = jax.tree.map(in_axis, (dynamics, time))
    dynamics, time = jax.tree.map(squeeze_shared, (dynamics, time))
    mapped = jax.vmap(_integrate_samples, (dynamics_axes, 0, time_axis, None))
    return mapped(dynamics, state, time, plan)
