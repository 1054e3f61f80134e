"""A call of `steady_state`, and its special case: one of `inpaint` or of its layer."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._problem.bounds import MAX_RATE
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.grid_problem import GridProblem
from fedjax._space.borders import Boundary
from fedjax._space.domain import checked_grid
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout
from fedjax._terms.sources import Fidelity


@pytree
class SteadyProblem(GridProblem):
    """Where the dynamics take `u` in infinite time."""

    # Whether the result depends on the start, as it does where a region has no way out.
    has_start = True

    def posed(self) -> tuple[GridDynamics, Array]:
        """The dynamics, and the state that they start from."""
        state = self.initial_state()
        return self.dynamics.starting_from(state), state

    @property
    def needs_picard(self) -> bool:
        """Whether it is nonlinear at a border or on `Cells`, which no image model's problem is."""
        dynamics = self.dynamics
        is_on_cells = dynamics.is_nonlinear and self.grid.geometry is not None
        return is_on_cells or any(term.reads_state for term in dynamics.terms)

    @property
    def is_linear_in_u(self) -> bool:
        return not (self.dynamics.is_nonlinear or self.dynamics.terms)


@pytree
class SampledProblem(SteadyProblem):
    """A problem whose `u` is read only where it is `known`. Arrays are in the internal order.

    Attributes:
        fidelity: How strongly the known pixels pull. Without it, they are the fixed ones.
        least_fidelity: What a positive fidelity is raised to.
        may_be_empty: Whether a channel without samples gives zeros, and not NaN.
    """

    known: AnyArray
    fidelity: AnyArray | None = None
    least_fidelity: float = static(default=0.0)
    may_be_empty: bool = static(default=False)

    has_start = False

    @classmethod
    def of_samples(
        cls,
        u: AnyArray,
        grid: Grid,
        known: ArrayLike,
        *,
        guide: ArrayLike | None,
        fidelity: ArrayLike | None,
    ) -> "SampledProblem":
        """The problem for these arguments of `inpaint`, with diffusivity 1 until `with_model`."""
        layout, is_sample = grid.layout, _internal_mask(known, grid.layout)
        counted = is_sample if grid.valid is None else is_sample & grid.valid
        rates = None
        if fidelity is not None:
            rates = checks.numpy_if_local(checks.float_array("fidelity", fidelity, gaps=True))
            rates = layout.to_internal(rates, "fidelity")
            checks.require_range("fidelity", rates, where=counted)
            counted = counted & (rates != 0)
        if checks.is_concrete(counted):
            remedy = "Set known to False at those pixels, or mark them with valid=."
            checks.require_finite(
                "u", layout.to_internal(checks.numpy_if_local(u)), remedy, counted
            )
        fixed = known if fidelity is None else None
        problem = GridProblem.checked(u, grid, guide=guide, fixed=fixed, has_gaps=True)
        return cls(problem.u, problem.dynamics, problem.image_layout, is_sample, rates)

    @property
    def _border_is_data(self) -> bool:
        return any(self.grid.layout.ghost_widths) or bool(self.dynamics.terms)

    def require_samples(self) -> None:
        """Refuse a channel that has pixels to fill, but nothing to fill them from."""
        if self._border_is_data or not checks.is_concrete((self.known, self.grid.valid)):
            return
        known, valid = np.asarray(self.known), np.asarray(_valid_pixels(self.grid))

        def some_channel_lacks(samples: np.ndarray) -> bool:
            masks = np.broadcast_arrays(samples & valid, valid)
            has_samples, has_pixels = (mask.reshape(len(mask), -1).any(1) for mask in masks)
            return bool((has_pixels & ~has_samples).any())

        if some_channel_lacks(known):
            raise ValueError(
                "known is False everywhere in a channel. Mark at least one valid pixel."
            )
        has_rates = self.fidelity is not None and checks.is_concrete(self.fidelity)
        if has_rates and some_channel_lacks(known & (np.asarray(self.fidelity) > 0)):
            raise ValueError("fidelity is 0 at all known pixels of a channel. Trust at least one.")

    def posed(self) -> tuple[GridDynamics, Array]:
        """The samples are fixed or pull, and all other pixels start from their mean."""
        grid, u, dynamics = self.grid, self.initial_state(), self.dynamics
        known = trusted = grid.zero_invalid(jnp.asarray(self.known))
        if self.fidelity is not None:
            rate = jnp.where(known, jnp.asarray(self.fidelity, self.dtype), 0)
            if self.least_fidelity:
                rate = jnp.where(rate > 0, jnp.maximum(rate, self.least_fidelity), rate)
            pull = Fidelity(rate, jnp.where(known, u, 0), max_rate=MAX_RATE)
            dynamics, trusted = replaced(dynamics, terms=(pull, *dynamics.terms)), rate != 0
        if (ghosts := grid.ghost_cells()) is not None:
            trusted |= ghosts
        pixel_axes = tuple(range(self.batch_ndim + 1, u.ndim))
        count = jnp.broadcast_to(trusted, u.shape).astype(u.dtype).sum(pixel_axes, keepdims=True)
        # Where there are pixels but no samples, the mean is 0 / 0, unless that is allowed.
        has_pixels = grid.zero_invalid(jnp.ones_like(u, bool)).any(pixel_axes, keepdims=True)
        is_needed = has_pixels & (not (self.may_be_empty or self._border_is_data))
        mean = jnp.where(trusted, u, 0).sum(pixel_axes, keepdims=True)
        mean = lax.stop_gradient(mean / jnp.where(is_needed, count, jnp.maximum(count, 1)))
        state = grid.zero_invalid(jnp.where(trusted, u, mean))
        return dynamics.starting_from(state), state


def grid_with_gaps(
    layout: Layout,
    spacing: float | tuple[float, ...],
    boundary: Boundary,
    valid: ArrayLike | None,
    masked: np.ndarray | None,
    known: ArrayLike,
) -> Grid:
    """The checked grid. The mask of a masked array acts as `valid`, if other pixels are unknown.

    Otherwise that would leave no pixel to fill, so the mask marks the gaps.
    """
    grid = checked_grid(layout, spacing, boundary, valid)
    if masked is None:
        return grid
    masked_grid = checked_grid(layout, spacing, boundary, valid, masked)
    is_sample = _internal_mask(known, grid.layout)
    unmasked, in_domain = _valid_pixels(masked_grid), _valid_pixels(grid)
    has_other_gaps = (~is_sample & unmasked).any()
    if not checks.is_concrete((is_sample, unmasked)):
        return replaced(grid, valid=unmasked | (in_domain & ~is_sample & ~has_other_gaps))
    if has_other_gaps:
        return masked_grid
    if (is_sample & in_domain & ~unmasked).any():
        raise ValueError(
            "u is a masked array, and known is True at masked pixels, which hold no data. "
            "To fill the masked pixels, pass known=~u.mask."
        )
    return grid


def _internal_mask(known: ArrayLike, layout: Layout) -> AnyArray:
    return layout.to_internal(checks.numpy_if_local(checks.boolean_array("known", known)), "known")


def _valid_pixels(grid: Grid) -> AnyArray:
    return np.asarray(True) if grid.valid is None else grid.valid
