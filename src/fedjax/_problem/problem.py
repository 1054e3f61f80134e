"""A diffusion problem on a grid: checked and converted once, then turned into an equation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import Numbers, Unchecked
from fedjax._equation.equation import Equation, LinearEquation, NonlinearEquation
from fedjax._equation.operator import Operator, WithMass
from fedjax._models.adaptive import to_user_field
from fedjax._models.computed import as_model
from fedjax._models.fields import Field, Linear
from fedjax._models.model import GridModel
from fedjax._problem.bounds import Bounded, Mass
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout
from fedjax._time.plan import EquationBounds

MARK_INVALID = "Mark those pixels with valid=, a boolean mask that is False there."


@pytree
class Problem(Equation):
    """u' = A u / mass + source − fidelity · (u − target), with all arrays in the inner order."""

    grid: Grid
    model: GridModel
    guide: Numbers | None
    fixed: Numbers | None
    source: Numbers | None
    fidelity: Bounded | None
    target: Numbers | None
    mass: Mass | None
    dtype: np.dtype = static()  # To compute in.
    seen: Layout = static()  # Of the image that the model reads.
    limit: float = static(default=1.0)
    held: Array | None = None  # The values of the fixed pixels.

    @classmethod
    def pose(
        cls,
        u: Numbers,
        grid: Grid,
        *,
        guide: Unchecked = None,
        fixed: Unchecked = None,
        source: Unchecked = None,
        fidelity: Unchecked = None,
        target: Unchecked = None,
        mass: Unchecked = None,
        max_fidelity: float | None = None,
        min_mass: float | None = None,
        has_gaps: bool = False,
    ) -> "Problem":
        """Check those arguments of `diffuse`. `u` is floating, and finite unless it `has_gaps`."""
        layout = seen = grid.layout

        def numbers(
            name: str, value: Unchecked, where: Numbers, layout: Layout = layout
        ) -> Numbers:
            """The array in the inner order, refused if it is not finite `where` it counts."""
            value = layout.to_internal(
                checks.numpy_if_local(checks.float_array(name, value, gaps=True)), name
            )
            checks.require_finite(name, value, MARK_INVALID, where)
            return value

        if not has_gaps and not checks.is_traced(u):
            numbers("u", u, grid.valid)
        free = grid.valid
        if fixed is not None:
            fixed = layout.to_internal(
                checks.numpy_if_local(checks.boolean_array("fixed", fixed)), "fixed"
            )
            free = _both(free, ~fixed)
        source = None if source is None else numbers("source", source, free)
        if fidelity is not None:
            fidelity = Bounded.of(
                "fidelity", numbers("fidelity", fidelity, free), max_fidelity, free
            )
            pulled = _both(free, fidelity.value != 0)
            target = None if target is None else numbers("target", target, pulled)
        elif target is not None:
            raise ValueError("target has no effect without fidelity. Pass a fidelity too.")
        if guide is not None:
            guide = checks.float_array("guide", guide, gaps=True)
            seen = layout.for_guide(tuple(guide.shape))
            where = (
                grid.valid if seen.channels == layout.channels else grid.shared_by_channels().valid
            )
            guide = numbers("guide", guide.reshape(seen.shape), where, seen)
        if mass is not None:
            mass = Mass.of(numbers("mass", mass, grid.valid), min_mass, grid.valid)
        dtype = checks.working_dtype(u.dtype)
        return cls(grid, Linear(), guide, fixed, source, fidelity, target, mass, dtype, seen)

    def modelled(self, diffusivity: Unchecked, u: Numbers, limit: float = 1.0) -> "Problem":
        """The problem with a checked `diffusivity`, whose values do not exceed `limit`."""
        limit = checks.number("max_diffusivity", limit, positive=True)
        like = jax.typeof(u).update(dtype=self.dtype, weak_type=False)
        seen = like if self.guide is None else jax.eval_shape(self.first_image, u)
        model = as_model(diffusivity, self.grid, limit, like, seen)
        if self.guide is not None and not model.reads_image:
            raise ValueError(
                "guide has no effect, since this diffusivity reads no image. "
                "Pass a model too, such as diffusivity=PeronaMalik(contrast)."
            )
        return replaced(self, model=model, limit=limit)

    @property
    def is_nonlinear(self) -> bool:
        return self.guide is None and self.model.reads_image

    def traits(self) -> EquationBounds:
        least, spread = (1.0, 1.0) if self.mass is None else (self.mass.least, self.mass.spread)
        radius = self.model.radius(self.grid, self.limit) / least
        radius += 0.0 if self.fidelity is None else self.fidelity.bound
        forced = any(term is not None for term in (self.source, self.fidelity, self.fixed))
        return EquationBounds(2 / radius, not self.is_nonlinear, self.dtype, forced, spread)

    def pinned(self) -> Numbers:
        """The pixels that keep their values: the fixed ones, and those beyond a zero border."""
        rim = self.grid.ghost_cells()
        return self.fixed if rim is None else rim if self.fixed is None else rim | self.fixed

    def to_internal(self, u: Numbers) -> Array:
        """The user's `u` in the inner order and the working type, and zero outside the domain."""
        return self.grid.internal_state(jnp.asarray(u, self.dtype))

    def to_user(self, state: Array, u: Numbers) -> Array:
        """The result for `state`, in which fixed and invalid pixels are exactly those of `u`."""
        layout, state = self.grid.layout, state.astype(u.dtype)
        free = self.grid.valid if self.fixed is None else _both(self.grid.valid, ~self.fixed)
        return layout.to_user(
            state if free is None else jnp.where(free, state, layout.to_internal(u))
        )

    def first_image(self, u: Numbers) -> Array:
        """What the model reads first, in the user's axis order."""
        return self.seen.to_user(self._seen(self.to_internal(u), self.grid))

    def operator(self, state: Array) -> Operator:
        """A alone, without fixed pixels or fidelity, while the model is frozen at `state`."""
        return self.model.operator(self._seen(state, self.grid), self.grid, self.limit)

    def diffusivity(self, u: Numbers) -> Field:
        """What the model makes of `u` or the guide, in the user's axis order."""
        image = self._seen(self.to_internal(u), self.grid)
        return to_user_field(self.model.evaluate(image, self.grid, self.limit), self.grid)

    def _seen(self, state: Array | None, grid: Grid) -> Array:
        if self.guide is None:
            return state  # type: ignore[return-value]
        guide = grid.packing.pack(jnp.asarray(self.guide, self.dtype))
        return grid.for_channels_of(guide).zero_invalid(guide)

    def starting_from(self, u: Array) -> "Problem":
        """The problem, in which `u` is what fixed pixels keep and the default target."""
        target = u if self.fidelity is not None and self.target is None else self.target
        return replaced(self, target=target, held=None if self.pinned() is None else u)

    def for_backend(self, backend: Backend) -> tuple[LinearEquation | NonlinearEquation, Packing]:
        grid = self.grid.for_backend(backend, self.model.reach)
        fixed = jax.tree.map(grid.packing.pack, self.pinned())

        def entered(array: Numbers) -> Array:
            return grid.zero_invalid(grid.packing.pack(jnp.asarray(array, self.dtype)))

        def where_free(array: Numbers) -> Array:
            return entered(array) if fixed is None else jnp.where(fixed, 0, entered(array))

        source = None if self.source is None else where_free(self.source)
        fidelity = free = held = inverse_mass = None
        if self.fidelity is not None:
            fidelity = where_free(self.fidelity.value)
            fidelity = grid.guard(fidelity, *self.fidelity.test("fidelity", fidelity))
            pull = _pull(fidelity, where_free(self.target))
            source = pull if source is None else source + pull
        if fixed is not None:
            free, held = (~fixed).astype(self.dtype), jnp.where(fixed, entered(self.held), 0)
        if self.mass is not None:
            inverse_mass = self.mass.inverse(self.dtype, self.grid.valid, grid.layout.batch_ndim)
            inverse_mass = grid.packing.pack(inverse_mass)
        flow = _GridFlow(self.model, grid, source, fidelity, free, held, inverse_mass, self.limit)
        if self.is_nonlinear:
            return flow, grid.packing
        # A model that reads no image still takes its type from one.
        image = jnp.zeros((), self.dtype) if self.guide is None else self._seen(None, grid)
        return flow.system(image), grid.packing


def _both(mask: Numbers | None, other: Numbers) -> Numbers:
    return other if mask is None else mask & other


@jax.custom_jvp
def _pull(fidelity: Array, target: Array) -> Array:
    """Their product, in which a target without fidelity may be NaN."""
    return fidelity * jnp.where(fidelity == 0, 0, target)


_pull.defjvps(
    lambda dot, _, fidelity, target: dot * jnp.where(jnp.isfinite(target), target, 0),
    lambda dot, _, fidelity, target: fidelity * dot,
)


@pytree
class _GridFlow(NonlinearEquation):
    model: GridModel
    grid: Grid
    source: Array | None
    fidelity: Array | None
    free: Array | None  # 0 at fixed pixels, else 1.
    held: Array | None  # The values of the fixed pixels, else 0.
    inverse_mass: Array | None  # 1 / mass
    limit: float = static()

    def system(self, u: Array) -> LinearEquation:
        operator = self.model.operator(u, self.grid, self.limit)
        if self.inverse_mass is not None:
            operator = WithMass(operator, self.inverse_mass)
        if self.fidelity is not None:
            operator = operator.damped(self.fidelity)
        if self.free is None or self.held is None:
            return LinearEquation(operator, self.source)
        # Fixed pixels leave the operator, which stays symmetric, and act as a source.
        operator = operator.materialize()
        source = self.free * LinearEquation(operator, self.source).rate(self.held)
        return LinearEquation(operator.congruent(self.free), source)
