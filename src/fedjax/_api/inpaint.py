"""Fills the unknown pixels with the steady state of a diffusion."""

from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._models.computed import Diffusivity
from fedjax._problem.steady_problem import SampledProblem, grid_with_gaps
from fedjax._solvers.solution import Solution
from fedjax._solvers.steady_state import solve_steady
from fedjax._space.borders import Boundary
from fedjax._space.domain import NOT_GIVEN, checked_layout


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
    fidelity: ArrayLike | None = None,
    max_diffusivity: float = 1.0,
    steps: int | None = None,
    tolerance: float | None = None,
    max_cycles: int = 10_000,
    full_output: bool = False,
) -> Array | Solution:
    """Keep the `known` pixels, and solve div(g ∇u) = 0 at the others.

    This is `steady_state` with the known pixels as the fixed ones, and it makes the same promise:
    if the solve converges, each pixel is within 1e-3 of the result's range. A gradient costs one
    more solve, and stores no iterate. A region that no known pixel reaches gets the samples' mean.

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
        fidelity: For noisy samples: a number or an array, not negative. Each known pixel then
            only pulls, by div(g ∇v) = fidelity · (v − u). A fidelity of 1 is as strong as one link
            of diffusivity 1 at unit spacing, and 0 ignores the sample. It can be differentiated.
        max_diffusivity: As for `diffuse`.
        steps: The number of steps in a cycle on the coarsest grid. By default it suits that grid.
        tolerance: The goal for the relative residual. By default it is 1e-6, or 1e-4 when the
            model reads the result. A smaller one also lowers the goal for each pixel's error.
        max_cycles: When to give up. The cycles spent on estimating the error count too.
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
    grid = grid_with_gaps(checked_layout(u, channel_axis), spacing, boundary, valid, masked, known)
    problem = SampledProblem.of_samples(u, grid, known, guide=guide, fidelity=fidelity)
    problem.require_samples()
    problem = problem.with_model(diffusivity, max_diffusivity)
    return solve_steady(problem, steps, tolerance, max_cycles, full_output)
