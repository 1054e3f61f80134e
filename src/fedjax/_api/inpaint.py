"""Fills the unknown pixels with the steady state of a diffusion."""

import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._backend.sharding import on_one_device
from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray
from fedjax._models.computed import Diffusivity
from fedjax._problem.grid_problem import GridProblem
from fedjax._solvers.convergence import Solution, Stopping, converged_value
from fedjax._solvers.steady_state import steady_state
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout
from fedjax._space.grid import Boundary, Grid
from fedjax._space.window import window_for

_ADVICE = (
    "If links differ in strength by 10⁵ or more, pass float64 data with jax_enable_x64 set, or "
    "keep the diffusivity above 1e-4, as a larger contrast does. Otherwise raise max_cycles."
)


def inpaint(
    u: ArrayLike,
    known: ArrayLike,
    *,
    diffusivity: Diffusivity = None,
    spacing: float | tuple[float, ...] = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    boundary: Boundary = "reflect",
    guide: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    max_diffusivity: float = 1.0,
    steps: int = 20,
    tolerance: float | None = None,
    max_cycles: int = 10_000,
    full_output: bool = False,
) -> Array | Solution:
    """Keep the `known` pixels, and solve div(g ∇u) = 0 at the others.

    Fast Jacobi cycles run until the residual meets `tolerance`, and the result is also within
    1e-3 of the data's range. A gradient costs one more solve, and stores no iterate. A region
    that no known pixel reaches has no unique steady state, and gets an arbitrary smooth one.

    Args:
        u: One signal, image or volume. Unknown pixels are never read, and may hold NaN. The
            mask of a masked array acts as `valid`, unless only masked pixels are unknown:
            `inpaint(m, ~m.mask)` fills them.
        known: Boolean, with the shape of `u` or that shape without the channels.
        diffusivity: As for `diffuse`. `EdgeEnhancing` continues edges into the gaps.
        spacing: As for `diffuse`.
        channel_axis: As for `diffuse`.
        boundary: As for `diffuse`.
        guide: As for `diffuse`.
        valid: As for `diffuse`. A channel with no valid pixel comes back unchanged.
        max_diffusivity: As for `diffuse`.
        steps: The number of steps in a cycle.
        tolerance: The goal for the relative residual. By default it is 1e-6, or 1e-4 when the
            model reads the result.
        max_cycles: When to give up.
        full_output: Whether to return a `Solution`, converged or not.

    Returns:
        An array like `u`, or a `Solution`.

    Raises:
        RuntimeError: If the solve did not converge, unless `full_output` is set. Under a
            transformation the result is NaN instead.

    Examples:
        >>> fedjax.inpaint([1, np.nan, np.nan, 4], [True, False, False, True]).round(2)
        Array([1., 2., 3., 4.], dtype=float32)
    """
    (u, masked), known = checks.data_and_mask("u", u), checks.boolean_array("known", known)
    layout = checked_layout(u, channel_axis)
    grid = checked_grid(layout, spacing, boundary, valid)
    is_known = grid.layout.to_internal(checks.numpy_if_local(known), "known")
    if masked is not None:
        grid = _with_mask(grid, checked_grid(layout, spacing, boundary, valid, masked), is_known)
    _require_data(u, is_known, grid)
    problem = GridProblem.checked(u, grid, guide=guide, fixed=known, has_gaps=True)
    problem = problem.with_model(diffusivity, max_diffusivity)
    if tolerance is None:
        tolerance = 1e-4 if problem.equation.is_nonlinear else 1e-6
    stopping = Stopping.checked(steps, tolerance, max_cycles)
    window = window_for(~is_known, grid.packing) if is_known.size > 1 and on_one_device(u) else None
    if full_output:
        return steady_state(problem, stopping, window)

    def solve(u: AnyArray, rest: GridProblem) -> Solution:
        return steady_state(replaced(rest, u=u), stopping, window)

    return converged_value(
        solve, u, replaced(problem, u=None), _ADVICE, not problem.equation.is_nonlinear
    )


def _with_mask(grid: Grid, masked_grid: Grid, known: AnyArray) -> Grid:
    """The domain for a masked array: `masked_grid`, unless that leaves no pixel to fill.

    Then the mask marks the gaps, and the domain is that of `grid`.
    """
    unmasked, valid = _valid_pixels(masked_grid), _valid_pixels(grid)
    has_other_gaps = (~known & unmasked).any()
    if not checks.is_concrete((known, unmasked)):
        return replaced(grid, valid=unmasked | (valid & ~known & ~has_other_gaps))
    if has_other_gaps:
        return masked_grid
    if (known & valid & ~unmasked).any():
        raise ValueError(
            "u is a masked array, and known is True at masked pixels, which hold no data. "
            "To fill the masked pixels, pass known=~u.mask."
        )
    return grid


def _valid_pixels(grid: Grid) -> AnyArray:
    return np.asarray(True) if grid.valid is None else grid.valid


def _require_data(u: AnyArray, known: AnyArray, grid: Grid) -> None:
    if not checks.is_concrete((known, grid.valid)):
        return
    known, valid = np.broadcast_arrays(np.asarray(known), np.asarray(_valid_pixels(grid)))
    known = known & valid
    has_data, has_pixels = (mask.reshape(len(mask), -1).any(1) for mask in (known, valid))
    if not any(grid.layout.ghost_widths) and (has_pixels & ~has_data).any():
        raise ValueError("known is False everywhere in a channel. Mark at least one valid pixel.")
    remedy = "Set known to False at those pixels, or mark them with valid=."
    checks.require_finite("u", grid.layout.to_internal(checks.numpy_if_local(u)), remedy, known)
