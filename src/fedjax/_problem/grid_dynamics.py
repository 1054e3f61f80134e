"""The dynamics on a grid: a model's operator, with masses, further terms and fixed pixels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._backend.backend import Backend
from fedjax._backend.packing import Packing
from fedjax._core.arrays import quotient
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.equation import Dynamics, EquationBounds, LinearEquation, VaryingEquation
from fedjax._equation.offset import Conservation, common_offset
from fedjax._equation.operator import Operator
from fedjax._models.model import GridModel
from fedjax._problem.bounds import Mass
from fedjax._problem.grid_equation import GridEquation
from fedjax._space.borders import Border, Side
from fedjax._space.grid import Grid
from fedjax._terms.border import BorderTerm
from fedjax._terms.border_crossings import NonlinearBorders
from fedjax._terms.sources import FixedPixels
from fedjax._terms.state_function import StateFunction
from fedjax._terms.term import Term


@pytree
class GridDynamics(Dynamics):
    """u' = A u / mass + Σ terms, where the model builds A from an image.

    That image is the `guide` if there is one, and else the state. Pixels that are `fixed` do not
    change. All arrays are in the internal order. `GridEquation` explains the last three fields.
    """

    grid: Grid
    model: GridModel
    dtype: np.dtype = static()  # To compute in.
    max_diffusivity: float = static(default=1.0)
    guide: AnyArray | None = None
    mass: Mass | None = None
    terms: tuple[Term, ...] = ()
    fixed: AnyArray | None = None
    fixed_values: Array | None = None  # Set by `starting_from`.
    offset: Array | None = None  # What `without_offset` took from the state.
    time_unit: Array | None = None  # The span of time that the equation counts as 1, if not 1.
    velocity: tuple[AnyArray, ...] | StateFunction | None = None
    varying_mass: StateFunction | None = None
    has_law: bool = static(default=False)

    @property
    def borders(self) -> dict[Side, Border]:
        """The prepared border of each side that has a term."""
        borders = {term.side: term.border for term in self.terms if isinstance(term, BorderTerm)}
        for term in self.terms:
            borders |= term.borders if isinstance(term, NonlinearBorders) else {}
        return borders

    def inverse_mass(self) -> Array | None:
        """1 / (mass · volume), without any mass that varies. None stands for 1."""
        grid, inverse = self.grid, None
        if self.mass is not None:
            inverse = self.mass.inverse(self.dtype, grid.valid, grid.layout.batch_ndim)
        if grid.geometry is None:
            return inverse
        volume = jnp.asarray(grid.geometry.volume)
        return quotient(jnp.ones_like(volume) if inverse is None else inverse, volume)

    @property
    def is_nonlinear(self) -> bool:
        """Whether A depends on the state."""
        return self.guide is None and self.model.reads_image

    @property
    def has_varying_terms(self) -> bool:
        return any(term.reads_state or term.reads_time for term in self.terms)

    def bounds(self) -> EquationBounds:
        radius = self.model.radius(self.grid, self.max_diffusivity)
        if self.mass is not None:
            radius /= self.mass.least
        return EquationBounds(
            tau_max=2 / (radius + sum(term.max_rate for term in self.terms)),
            linear=not (self.is_nonlinear or self.model.reads_time or self.has_varying_terms),
            dtype=self.dtype,
            has_source=bool(self.terms) or self.fixed is not None,
            error_growth=1.0 if self.mass is None else self.mass.spread,
        )

    def all_fixed(self) -> AnyArray | None:
        """The pixels that keep their values: the user's, and the ghost cells of a zero border."""
        ghosts = self.grid.ghost_cells()
        if ghosts is None:
            return self.fixed
        return ghosts if self.fixed is None else ghosts | self.fixed

    def starting_from(self, state: Array) -> "GridDynamics":
        """These dynamics for a run from `state`, which gives the fixed pixels their values."""
        terms = tuple(term.starting_from(state) for term in self.terms)
        return replaced(self, terms=terms, fixed_values=None if self.all_fixed() is None else state)

    def without_offset(self, u: Array) -> tuple["GridDynamics", Array | None]:
        if not self.model.keeps_constants:
            return self, None
        levels = [jnp.asarray(level, self.dtype) for term in self.terms for level in term.levels]
        valid = None if self.grid.valid is None else jnp.asarray(self.grid.valid)
        offset = self.grid.zero_invalid(common_offset([u, *levels], valid, self._pixel_axes))
        # A ignores a constant. So only what reads values, and not differences, needs to know of it.
        model_reads_values = self.is_nonlinear and not self.model.reads_only_differences
        is_read = model_reads_values or self.terms or self.varying_mass is not None
        fixed_values = None if self.fixed_values is None else self.fixed_values - offset
        return replaced(self, fixed_values=fixed_values, offset=offset if is_read else None), offset

    def conservation(self) -> Conservation | None:
        if self.all_fixed() is not None or not self.model.keeps_constants:
            return None
        mass = self.grid.valid if self.mass is None else self.mass.value
        mass = None if mass is None else self.grid.zero_invalid(jnp.asarray(mass, self.dtype))
        law: Conservation | None = Conservation(mass, None, self._pixel_axes)
        for term in self.terms:
            law = None if law is None else term.conserved(law, self.grid)
        if law is None or law.source is None:
            return law
        return law._replace(source=law.source.astype(self.dtype))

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

    def for_backend(self, backend: Backend) -> tuple[LinearEquation | VaryingEquation, Packing]:
        converts = self.has_varying_terms or self.model.reads_time or self.varying_mass is not None
        grid = self.grid.for_backend(backend, self.model.reach, converts)
        return self.equation_on(grid).with_constants_built(), grid.packing

    def equation_on(self, grid: Grid) -> GridEquation:
        """The equation with its arrays packed for `grid`, which is this one's on some backend."""
        fixed = jax.tree.map(grid.packing.pack, self.all_fixed())

        def pack(array: ArrayLike) -> Array:
            return grid.zero_invalid(grid.packing.pack(jnp.asarray(array, self.dtype)))

        def pack_where_free(array: AnyArray) -> Array:
            return pack(array) if fixed is None else jnp.where(fixed, 0, pack(array))

        # The arrays of a source or a fidelity may hold NaN at fixed pixels.
        terms = [x.packed(pack_where_free if x.is_finite_at_zero else pack) for x in self.terms]
        if self.fixed_values is not None:
            values = jnp.where(fixed, pack(self.fixed_values), 0)
            terms.append(FixedPixels((~fixed).astype(self.dtype), values))
        inverse_mass, image = jax.tree.map(grid.packing.pack, self.inverse_mass()), None
        if not self.is_nonlinear:  # A model that reads no image still takes its type from one.
            image = jnp.zeros((), self.dtype) if self.guide is None else self._packed_guide(grid)
        offset, velocity = jax.tree.map(grid.packing.pack, self.offset), self.velocity
        return GridEquation(
            grid,
            self.model,
            image,
            inverse_mass,
            tuple(terms),
            offset,
            self.max_diffusivity,
            self.dtype,
            self.time_unit,
            velocity=tuple(map(pack, velocity)) if isinstance(velocity, tuple) else velocity,
            varying_mass=self.varying_mass,
            has_law=self.has_law,
        )
