"""u' = A u for any symmetric negative semidefinite operator, up to one time or to several."""

from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._problem.bounds import checked_time
from fedjax._problem.operator_problem import OperatorProblem
from fedjax._problem.operator_types import Matrix, Nonlinear
from fedjax._problem.series import Series
from fedjax._solvers.transient import solve_at, solve_series
from fedjax._space.graph import GraphLaplacian
from fedjax._time.kernels import Kernel
from fedjax._time.methods import Method
from fedjax._time.options import Derivative, StepOptions

_SEVERAL_TIMES = (
    "The channels are the last axis of u, if it has two or more. For a series of times, use "
    "trajectory."
)


def evolve(
    operator: Matrix | GraphLaplacian | Nonlinear,
    u: ArrayLike,
    time: ArrayLike,
    *,
    tolerance: float | None = None,
    mass: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    tau_max: float | None = None,
    cycles: int = 5,
    kernel: Kernel = "box",
    method: Method = "fed",
    max_time: float | None = None,
    min_mass: float | None = None,
    derivative: Derivative = "reversed",
) -> Array:
    """Solve mass · u' = A u up to `time`, for a symmetric negative semidefinite A.

    A result whose norm has grown proves A or `tau_max` wrong. It raises an error, or becomes
    NaN under a transformation.

    Args:
        operator: A: a dense matrix, a SciPy or JAX sparse one, a `GraphLaplacian`, a linear
            function v -> A v, or a `Nonlinear`. All but functions act on the first axis of `u`.
        u: The initial state.
        time: A number, or one for each channel on the last axis of `u`. A must not mix
            channels that have different times.
        tolerance: As for `diffuse`. Give one for a graph with hubs, where five cycles are poor.
        mass: A positive number, or one for each row of `u`.
        valid: A boolean for each row of `u`. Links to the other rows close. Those may hold NaN or
            have no mass, and come back unchanged. A masked array's mask acts likewise. It needs
            a matrix or a graph, not a function.
        tau_max: The longest stable explicit step of A alone, 2 / ρ(A). It is found for a graph
            and for a concrete matrix.
        cycles: As for `diffuse`.
        kernel: As for `diffuse`.
        method: As for `diffuse`.
        max_time: A static bound on the time, needed when that is traced.
        min_mass: A static lower bound on the masses, needed when they are traced.
        derivative: As for `diffuse`.

    Examples:
        >>> fedjax.evolve([[-1, 1], [1, -1]], [1, 0], 10.0, mass=[3, 1]).round(2)
        Array([0.75, 0.75], dtype=float32)
    """
    options = StepOptions(
        cycles=cycles, kernel=kernel, method=method, derivative=derivative, tolerance=tolerance
    )
    problem = OperatorProblem.checked(
        operator,
        u,
        tau_max=tau_max,
        mass=mass,
        min_mass=min_mass,
        valid=valid,
        has_tolerance=tolerance is not None,
    )
    channels = problem.u.shape[-1] if problem.u.ndim > 1 else 1
    time = checks.real_array("time", time)
    return solve_at(problem, checked_time(time, None, max_time, channels, _SEVERAL_TIMES), options)


def trajectory(
    operator: Matrix | GraphLaplacian | Nonlinear,
    u: ArrayLike,
    times: ArrayLike,
    *,
    tolerance: float | None = None,
    mass: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    tau_max: float | None = None,
    cycles: int = 5,
    kernel: Kernel = "box",
    method: Method = "fed",
    max_time: float | None = None,
    min_mass: float | None = None,
    derivative: Derivative = "reversed",
) -> Array:
    """`u` at each of `times`, stacked on a new first axis. Each level continues from the last.

    The other arguments are those of `evolve`. `tolerance` and `cycles` count for each level.

    Args:
        operator: A, as for `evolve`.
        u: The initial state.
        times: Times that never decrease.
        max_time: A static bound on the times, needed when they are traced.

    Examples:
        >>> fedjax.trajectory([[-1.0]], [1.0], [0, 1, 2], tolerance=1e-4).round(2).ravel()
        Array([1.  , 0.37, 0.14], dtype=float32)
    """
    options = StepOptions(
        cycles=cycles, kernel=kernel, method=method, derivative=derivative, tolerance=tolerance
    )
    problem = OperatorProblem.checked(
        operator,
        u,
        tau_max=tau_max,
        mass=mass,
        min_mass=min_mass,
        valid=valid,
        has_tolerance=tolerance is not None,
    )
    return solve_series(problem, Series.checked(times, max_time), options)
