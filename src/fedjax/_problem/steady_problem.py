"""A call of `inpaint` or of its layer: which pixels are samples, and how far they are trusted."""

import numpy as np
from jaxtyping import ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._problem.grid_problem import GridProblem
from fedjax._space.borders import Boundary
from fedjax._space.domain import checked_grid
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout


@pytree
class SteadyProblem(GridProblem):
    """A problem whose `u` is read only where it is `known`. Arrays are in the internal order.

    Attributes:
        fidelity: How strongly the known pixels pull. Without it, they are the equation's fixed
            ones.
        least_fidelity: What a positive fidelity is raised to.
        may_be_empty: Whether a channel without samples gives zeros, and not NaN.
    """

    known: AnyArray | None = None
    fidelity: AnyArray | None = None
    least_fidelity: float = static(default=0.0)
    may_be_empty: bool = static(default=False)

    @classmethod
    def of_samples(
        cls,
        u: AnyArray,
        grid: Grid,
        known: ArrayLike,
        *,
        guide: ArrayLike | None,
        fidelity: ArrayLike | None,
    ) -> "SteadyProblem":
        """The problem for these arguments of `inpaint`, with diffusivity 1 until `with_model`."""
        layout, is_sample = grid.layout, _internal_mask(known, grid.layout)
        counted = is_sample if grid.valid is None else is_sample & grid.valid
        if checks.is_concrete(counted):
            remedy = "Set known to False at those pixels, or mark them with valid=."
            checks.require_finite(
                "u", layout.to_internal(checks.numpy_if_local(u)), remedy, counted
            )
        rates = None
        if fidelity is not None:
            rates = checks.numpy_if_local(checks.float_array("fidelity", fidelity, gaps=True))
            rates = layout.to_internal(rates, "fidelity")
            checks.require_range("fidelity", rates, where=counted)
        fixed = known if fidelity is None else None
        problem = GridProblem.checked(u, grid, guide=guide, fixed=fixed, has_gaps=True)
        return cls(problem.u, problem.dynamics, problem.image_layout, is_sample, rates)

    def require_samples(self) -> None:
        """Refuse a channel that has pixels to fill, but nothing to fill them from."""
        if any(self.grid.layout.ghost_widths):  # A zero border is data too.
            return
        if not checks.is_concrete((self.known, self.grid.valid)):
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
