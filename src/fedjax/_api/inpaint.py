"""Fills the unknown pixels with the steady state of a diffusion."""

from jaxtyping import Array, ArrayLike

from fedjax._backend.sharding import on_one_device
from fedjax._core import checks
from fedjax._models.computed import Diffusivity
from fedjax._problem.steady_problem import SteadyProblem, grid_with_gaps
from fedjax._solvers.convergence import SEE_FULL_OUTPUT, Solution, Stopping
from fedjax._solvers.steady_state import steady_state, steady_value
from fedjax._space.borders import Boundary
from fedjax._space.domain import NOT_GIVEN, checked_layout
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
    fidelity: ArrayLike | None = None,
    max_diffusivity: float = 1.0,
    steps: int = 20,
    tolerance: float | None = None,
    max_cycles: int = 10_000,
    full_output: bool = False,
) -> Array | Solution:
    """Keep the `known` pixels, and solve div(g ∇u) = 0 at the others.

    Fast Jacobi cycles on a hierarchy of grids run until the residual meets `tolerance`, and a
    cautious estimate of each pixel's error is within 1e-3 of the data's range. A gradient costs one
    more solve, and stores no iterate. A region that no known pixel reaches has no unique steady
    state, and gets an arbitrary smooth one.

    A model that reads the result makes the equation nonlinear, and its cycles then run on the one
    grid. Its gradient's solve aims at `tolerance`, and is refused only beyond √tolerance.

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
        steps: The number of steps in a cycle on the coarsest grid. Finer grids take up to six.
        tolerance: The goal for the relative residual. By default it is 1e-6, or 1e-4 when the
            model reads the result.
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
    problem = SteadyProblem.of_samples(u, grid, known, guide=guide, fidelity=fidelity)
    problem.require_samples()
    problem = problem.with_model(diffusivity, max_diffusivity)
    if tolerance is None:
        tolerance = 1e-4 if problem.dynamics.is_nonlinear else 1e-6
    stopping = Stopping.checked(steps, tolerance, max_cycles)
    # Where fixed pixels surround a small hole, the solve needs only a window around it.
    fixed = problem.dynamics.fixed
    window = None
    if fixed is not None and fixed.size > 1 and on_one_device(u):
        window = window_for(~fixed, grid.packing)
    if full_output:
        return steady_state(problem, stopping, window)
    return steady_value(problem, stopping, window, f"{_ADVICE} {SEE_FULL_OUTPUT}")
