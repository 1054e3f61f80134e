"""One image at a series of diffusion times."""

from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._models.computed import Diffusivity
from fedjax._problem.grid_problem import GridProblem
from fedjax._problem.series import Series
from fedjax._solvers.transient import solve_series
from fedjax._space.borders import Boundary
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout
from fedjax._time.kernels import Kernel
from fedjax._time.methods import Method
from fedjax._time.options import Derivative, StepOptions


def scale_space(
    u: ArrayLike,
    times: ArrayLike,
    *,
    diffusivity: Diffusivity = None,
    tolerance: float | None = None,
    cycles: int = 5,
    kernel: Kernel = "box",
    method: Method = "fed",
    spacing: float | tuple[float, ...] = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    boundary: Boundary = "reflect",
    mass: ArrayLike | None = None,
    guide: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    source: ArrayLike | None = None,
    fidelity: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_time: float | None = None,
    max_diffusivity: float = 1.0,
    max_fidelity: float | None = None,
    min_mass: float | None = None,
    derivative: Derivative = "reversed",
) -> Array:
    """`u` at each of `times`, stacked on a new first axis. Each level continues from the last.

    The other arguments are those of `diffuse`. `tolerance` and `cycles` count for each level.

    Args:
        u: One signal, image or volume.
        times: Diffusion times that never decrease. For Gaussian widths, pass sigmas² / 2.
        max_time: A static bound on the times, needed when they are traced.

    Examples:
        >>> fedjax.scale_space(np.eye(8), [0, 1, 2, 4]).shape
        (4, 8, 8)
    """
    u, masked = checks.data_and_mask("u", u)
    grid = checked_grid(
        checked_layout(u, channel_axis).with_fastest_channel_axis(),
        spacing,
        boundary,
        valid,
        masked,
    )
    series = Series.checked(times, max_time)
    options = StepOptions(
        cycles=cycles, kernel=kernel, method=method, derivative=derivative, tolerance=tolerance
    )
    problem = GridProblem.checked(
        u,
        grid,
        guide=guide,
        fixed=fixed,
        source=source,
        fidelity=fidelity,
        target=target,
        mass=mass,
        max_fidelity=max_fidelity,
        min_mass=min_mass,
    )
    return solve_series(problem.with_model(diffusivity, max_diffusivity), series, options)
