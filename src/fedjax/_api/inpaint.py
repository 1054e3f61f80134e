"""Fills the unknown pixels with the steady state of a diffusion."""

from __future__ import annotations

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
    max_diffusivity: float | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    max_cycles: int = 10_000,
    full_output: bool = False,
) -> Array | Solution:
    """Fill in an image's unknown pixels by diffusing the `known` ones until nothing changes.

    The known pixels keep their values, and the others solve div(g ∇u) = 0. This is `steady_state`
    with the known pixels as the fixed ones. If the solve converges, each pixel's estimated error is
    within 1e-3 of the result's range. A gradient costs one more solve, and stores nothing from the
    iterations. A region that no known pixel reaches gets the mean of the samples.

    Args:
        u: One signal, image or volume. Unknown pixels are never read, and may hold NaN. The mask of
            a masked array acts as `valid`, unless only masked pixels are unknown: `inpaint(m,
            ~m.mask)` fills them.
        known: A boolean mask of the pixels whose values are known. It has the shape of `u`, or that
            shape without the channels.
        diffusivity: The diffusivity g, which says how freely values flow. It is `None` for 1
            everywhere, a number, an array, a model such as `PeronaMalik` or `Tensor`, or a function
            from the image to one of these. `EdgeEnhancing` continues edges into the gaps.
        spacing: The distance between neighbouring pixels. Give one number, or one for each spatial
            axis.
        channel_axis: The axis that holds channels, such as colours, if there is one. All other axes
            are spatial.
        boundary: What happens at the border. `"reflect"` lets nothing cross it, `"periodic"` wraps
            around, and `"zero"` links it to pixels of value 0. `Dirichlet`, `Neumann` and `Robin`
            give it a value, a flux or an exchange with its surroundings. Pass one kind for all
            sides, or an entry for each spatial axis, which may be a pair (low, high).
        guide: An image in which the model looks for edges, instead of in `u`. It may have a
            different number of channels. They lie on `channel_axis`, or on an extra last axis if
            `u` has no channels.
        valid: A boolean mask that is true inside the domain. The other pixels may hold NaN, affect
            nothing, and come back unchanged. A channel with no valid pixel also comes back
            unchanged.
        fidelity: For noisy samples, how strongly each one pulls the result v towards it, instead of
            being kept exactly. At a known pixel, div(g ∇v) = fidelity · (v − u) then holds. It is a
            number or an array, must not be negative, and can be differentiated. A fidelity of 1 is
            as strong as one link of diffusivity 1 at unit spacing, and 0 ignores the sample.
        max_diffusivity: An upper bound on a diffusivity that is traced or a function. It is 1 by
            default, and concrete values need none.
        steps: The number of steps in a cycle on the solver's coarsest grid. By default it is chosen
            to suit that grid.
        tolerance: The goal for the relative residual, which the solver meets as far as rounding
            allows. This is not the error of the result, which it estimates separately. By default
            it is 1e-6, or 1e-4 if the diffusivity depends on the result. A smaller one also lowers
            the goal for each pixel's error.
        max_cycles: The number of cycles after which the solver gives up. The cycles spent on
            estimating the error count too.
        full_output: If true, the call returns a `Solution` with the result and its status, even if
            the solve has not converged.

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
