"""Where a diffusion ends at infinite time: Darcy flow, steady heat and Poisson's equation."""

from __future__ import annotations

from jaxtyping import Array, ArrayLike, PyTree

from fedjax._core import checks
from fedjax._models.computed import Diffusivity
from fedjax._models.model import UNBOUNDED
from fedjax._problem.bounds import MAX_RATE, MIN_MASS
from fedjax._problem.observer import Observe, Observer
from fedjax._problem.physical_diffusivity import with_material
from fedjax._problem.physics import completed
from fedjax._problem.steady_problem import SteadyProblem
from fedjax._solvers.solution import Solution
from fedjax._solvers.steady_state import observed, solve_steady
from fedjax._space.borders import Boundary
from fedjax._space.cells import Spacing
from fedjax._space.domain import NOT_GIVEN, checked_grid_of_cells, checked_layout


def steady_state(
    u: ArrayLike,
    *,
    diffusivity: Diffusivity = None,
    source: ArrayLike | None = None,
    boundary: Boundary = "reflect",
    observe: Observe | None = None,
    fixed: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    fidelity: ArrayLike | None = None,
    target: ArrayLike | None = None,
    spacing: Spacing = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    mass: ArrayLike | None = None,
    guide: ArrayLike | None = None,
    max_diffusivity: float | None = None,
    tolerance: float | None = None,
    max_cycles: int = 10_000,
    full_output: bool = False,
) -> PyTree[Array] | Solution:
    """Solve div(g ∇v) / mass + source − fidelity · (v − target) = 0, where `diffuse` ends.

    If the solve converges, each pixel is within 1e-3 of the result's range, by a cautious estimate
    of its error. A derivative costs about as much again, and stores no iterate. Other arrays
    broadcast against `u`, have its shape without the channels, or have one value for each channel.

    A region that has no way out keeps the mean of `u`, and its sources must add up to zero. A way
    out is a fixed pixel, a fidelity, or a `Dirichlet`, `Robin` or `"zero"` border.

    Args:
        u: One signal, image or volume. It gives the shape, and the values of the fixed pixels.
        diffusivity: g, in any unit. It is `None` for 1, a number, an array, a `Harmonic` for
            materials, a `Tensor`, any other model, or a function of u. One that reads the result
            makes the equation nonlinear, and slower to solve.
            With physical borders or `Cells`, that solve starts from `u`.
        source: The amount that is added per unit of time, as a number or an array.
        boundary: One kind of border for all sides, or one entry for each spatial axis. An entry is
            one kind, or a pair (low, high). The kinds are `Dirichlet`, `Neumann`, `Robin`, `Flux`,
            `"reflect"`, which insulates, `"periodic"` and `"zero"`.
        observe: A function from the steady state to any pytree of arrays, which is returned in its
            place. If it has an argument named `borders`, it can also read
            `borders[axis][side].value` and `.flux`, where side 0 is the low end. The flux is per
            unit of area, and positive into the domain.
        fixed: A boolean mask of pixels that keep their values from `u`.
        valid: A boolean mask that is true inside the domain. The other pixels may hold NaN, affect
            nothing, and come back unchanged.
        fidelity: The rate at which the result is pulled towards `target`. It is a number or an
            array, and must not be negative.
        target: The values that `fidelity` pulls towards. By default they are the input.
        spacing: The width of a cell: a number, or one for each spatial axis. In place of a number,
            `Cells` gives an axis uneven cells, or makes it the radius of a cylinder or a sphere.
        channel_axis: The axis that holds channels, such as colours, if there is one. All other axes
            are spatial.
        mass: The heat capacity or storage per volume, which must be positive.
        guide: An image that the diffusivity reads in place of the result.
        max_diffusivity: If you give this upper bound, g is checked against it. The solver itself
            needs none.
        tolerance: The goal for the relative residual, which the solver meets as far as rounding
            allows. This is not the error of the result, which it estimates separately. By default
            it is 1e-6, or 1e-4 if the equation is nonlinear, where it also limits the last change
            of the result. A smaller one also lowers the goal for each pixel's error.
        max_cycles: The number of cycles after which the solver gives up. The cycles spent on
            estimating the error count too.
        full_output: If true, the call returns a `Solution` with the result and its status, even if
            the solve has not converged.

    Returns:
        An array like `u`, or what `observe` makes of it. With `full_output`, that is the `value`
        of a `Solution`.

    Raises:
        ValueError: If there is no steady state, as for a source with no way out.
        RuntimeError: If the solve did not converge, unless `full_output` is set. Under `jit` or
            `vmap`, either failure gives NaN instead, and `checkify` gives the message.

    Examples:
        Poisson's equation, −Δv = 1, on the unit square:

        >>> v = fedjax.steady_state(
        ...     np.zeros((65, 65)), source=1.0, boundary=fedjax.Dirichlet(0.0), spacing=1 / 65
        ... )
        >>> print(v[32, 32].round(3))
        0.074
    """
    u, masked = checks.data_and_mask("u", u)
    layout, dtype = checked_layout(u, channel_axis), checks.working_dtype(u.dtype)
    grid = checked_grid_of_cells(layout, spacing, boundary, valid, masked, dtype)
    problem = SteadyProblem.checked(
        u,
        grid,
        guide=guide,
        fixed=fixed,
        source=source,
        fidelity=fidelity,
        target=target,
        mass=mass,
        max_fidelity=MAX_RATE,
        min_mass=MIN_MASS,
        is_physical=True,
    )
    bound = UNBOUNDED if max_diffusivity is None else max_diffusivity
    problem = completed(with_material(problem, diffusivity, bound))
    observer = Observer.of(problem, observe)
    result = solve_steady(problem, None, tolerance, max_cycles, full_output)
    if observe is None:
        return result
    if isinstance(result, Solution):
        return result._replace(value=observed(observer, problem, result.value))
    return observed(observer, problem, result)
