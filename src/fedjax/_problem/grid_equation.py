"""The equation on a grid: a model's operator, with masses, sources, fidelity and fixed pixels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core import rounding
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.equation import Equation, EquationBounds, LinearEquation, NonlinearEquation
from fedjax._equation.offset import Conservation, common_offset
from fedjax._equation.operator import Operator, WithMass
from fedjax._models.model import GridModel
from fedjax._problem.bounds import Bounded, Mass
from fedjax._space.grid import Grid


@pytree
class GridEquation(Equation):
    """u' = A u / mass + source − fidelity · (u − target), where the model builds A from an image.

    That image is the `guide` if there is one, and else the state. Pixels that are `fixed` do not
    change. All arrays are in the internal order, and None stands for a term that is absent.
    """

    grid: Grid
    model: GridModel
    dtype: np.dtype = static()  # To compute in.
    max_diffusivity: float = static(default=1.0)
    guide: AnyArray | None = None
    source: AnyArray | None = None
    fidelity: Bounded | None = None
    target: AnyArray | None = None
    mass: Mass | None = None
    fixed: AnyArray | None = None
    fixed_values: Array | None = None  # Set by `starting_from`.
    targets_start: bool = static(default=False)  # Likewise: whether the target is the default.
    offset: Array | None = None  # What `without_offset` took from the state. A model reads the sum.

    @property
    def is_nonlinear(self) -> bool:
        return self.guide is None and self.model.reads_image

    def bounds(self) -> EquationBounds:
        radius = self.model.radius(self.grid, self.max_diffusivity)
        if self.mass is not None:
            radius /= self.mass.least
        if self.fidelity is not None:
            radius += self.fidelity.bound
        return EquationBounds(
            tau_max=2 / radius,
            linear=not self.is_nonlinear,
            dtype=self.dtype,
            has_source=any(term is not None for term in (self.source, self.fidelity, self.fixed)),
            error_growth=1.0 if self.mass is None else self.mass.spread,
        )

    def all_fixed(self) -> AnyArray | None:
        """The pixels that keep their values: the user's, and the ghost cells of a zero border."""
        ghosts = self.grid.ghost_cells()
        if ghosts is None:
            return self.fixed
        return ghosts if self.fixed is None else ghosts | self.fixed

    def starting_from(self, state: Array) -> "GridEquation":
        """This equation, with `state` as the values of the fixed pixels and the default target."""
        target = state if self.fidelity is not None and self.target is None else self.target
        fixed_values = None if self.all_fixed() is None else state
        return replaced(
            self, target=target, fixed_values=fixed_values, targets_start=target is state
        )

    def without_offset(self, u: Array) -> tuple["GridEquation", Array]:
        # A ignores a constant, so only the values that the state is drawn to must move with it.
        pulled_to = [] if self.target is None else [jnp.asarray(self.target, self.dtype)]
        valid = None if self.grid.valid is None else jnp.asarray(self.grid.valid)
        offset = self.grid.zero_invalid(common_offset([u, *pulled_to], valid, self._pixel_axes))
        target, fixed_values = jax.tree.map(lambda x: x - offset, (self.target, self.fixed_values))
        reads_offset = self.is_nonlinear and not self.model.reads_only_differences
        shifted = replaced(
            self, target=target, fixed_values=fixed_values, offset=offset if reads_offset else None
        )
        return shifted, offset

    def conservation(self) -> Conservation | None:
        if self.all_fixed() is not None:
            return None
        if self.fidelity is not None:
            # Only a pull towards the start, at one rate for all pixels, leaves the sum as it is.
            is_uniform = all(self.fidelity.value.shape[axis] == 1 for axis in self._pixel_axes)
            if not (is_uniform and self.targets_start and self.source is None):
                return None

        def in_domain(array: AnyArray) -> Array:
            return self.grid.zero_invalid(jnp.asarray(array, self.dtype))

        mass = self.grid.valid if self.mass is None else self.mass.value
        mass, source = jax.tree.map(in_domain, (mass, self.source))
        return Conservation(mass, source, self._pixel_axes)

    @property
    def _pixel_axes(self) -> tuple[int, ...]:
        return tuple(self.grid.layout.internal_ndim + axis for axis in self.grid.packing.axes)

    def model_image(self, state: Array) -> Array:
        """What the model reads at `state`, in the internal order."""
        return state if self.guide is None else self._packed_guide(self.grid)

    def diffusion_operator(self, state: Array) -> Operator:
        """A alone, without the other terms, as the model builds it at `state`."""
        return self.model.operator(self.model_image(state), self.grid, self.max_diffusivity)

    def _packed_guide(self, grid: Grid) -> Array:
        guide = grid.packing.pack(jnp.asarray(self.guide, self.dtype))
        return grid.for_channels_of(guide).zero_invalid(guide)

    def for_backend(self, backend: Backend) -> tuple[LinearEquation | NonlinearEquation, Packing]:
        grid = self.grid.for_backend(backend, self.model.reach)
        fixed = jax.tree.map(grid.packing.pack, self.all_fixed())

        def pack(array: AnyArray | None) -> Array:
            return grid.zero_invalid(grid.packing.pack(jnp.asarray(array, self.dtype)))

        def pack_where_free(array: AnyArray | None) -> Array:
            return pack(array) if fixed is None else jnp.where(fixed, 0, pack(array))

        source = None if self.source is None else pack_where_free(self.source)
        fidelity = free = fixed_values = inverse_mass = None
        if self.fidelity is not None:
            # Of −fidelity · (u − target), one part damps u, and the other is a source.
            fidelity = pack_where_free(self.fidelity.value)
            fidelity = grid.guard(fidelity, *self.fidelity.test("fidelity", fidelity))
            fidelity = rounding.capped(fidelity, self.fidelity.bound)
            pull = fidelity_times_target(fidelity, pack_where_free(self.target))
            source = pull if source is None else source + pull
        if fixed is not None:
            free = (~fixed).astype(self.dtype)
            fixed_values = jnp.where(fixed, pack(self.fixed_values), 0)
        if self.mass is not None:
            inverse_mass = self.mass.inverse(self.dtype, self.grid.valid, grid.layout.batch_ndim)
            inverse_mass = grid.packing.pack(inverse_mass)
        packed = _PackedEquation(
            grid,
            self.model,
            source,
            fidelity,
            inverse_mass,
            free,
            fixed_values,
            jax.tree.map(grid.packing.pack, self.offset),
            self.max_diffusivity,
        )
        if self.is_nonlinear:
            return packed, grid.packing
        # A model that reads no image still takes its type from one.
        image = jnp.zeros((), self.dtype) if self.guide is None else self._packed_guide(grid)
        return packed.frozen_at(image), grid.packing


@pytree
class _PackedEquation(NonlinearEquation):
    """A `GridEquation` on one backend, with all that does not depend on the image worked out."""

    grid: Grid
    model: GridModel
    source: Array | None  # With fidelity · target in it.
    fidelity: Array | None
    inverse_mass: Array | None
    free: Array | None  # 0 at fixed pixels, and 1 elsewhere.
    fixed_values: Array | None  # 0 at free pixels.
    offset: Array | None  # The model reads u + offset.
    max_diffusivity: float = static()

    def frozen_at(self, u: Array) -> LinearEquation:
        image = u if self.offset is None else u + self.offset
        operator = self.model.operator(image, self.grid, self.max_diffusivity)
        if self.inverse_mass is not None:
            operator = WithMass(operator, self.inverse_mass)
        if self.fidelity is not None:
            operator = operator.damped(self.fidelity)
        if self.free is None or self.fixed_values is None:
            return LinearEquation(operator, self.source)
        # With F = diag(free), the state is F u + fixed_values, and only its first part changes:
        #     u' = F A F u + F (A fixed_values + source)
        # So the fixed pixels act as a source, and the operator stays symmetric.
        operator = operator.materialize()
        source = self.free * LinearEquation(operator, self.source).rhs(self.fixed_values)
        return LinearEquation(operator.congruent(self.free), source)


@jax.custom_jvp
def fidelity_times_target(fidelity: Array, target: Array) -> Array:
    """Their product, where a target without fidelity may be NaN.

    The derivative in a fidelity of 0 is still the target, wherever that is finite.
    """
    return fidelity * jnp.where(fidelity == 0, 0, target)


fidelity_times_target.defjvps(
    lambda tangent, _, fidelity, target: tangent * jnp.where(jnp.isfinite(target), target, 0),
    lambda tangent, _, fidelity, target: fidelity * tangent,
)
