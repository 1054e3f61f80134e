"""u' = A u for any symmetric negative semidefinite operator, up to one time or to several."""

from __future__ import annotations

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
    """Diffuse `u` on a graph, or under any symmetric negative semidefinite matrix A.

    This solves mass · u' = A u up to `time`. The norm of the result cannot grow unless A or
    `tau_max` is wrong. If it does grow, the call raises an error, or returns NaN under a JAX
    transformation.

    Args:
        operator: The operator A. It is a `GraphLaplacian`, a dense matrix, a sparse matrix from
            SciPy or JAX, a linear function that computes A v, or a `Nonlinear`. A graph or a matrix
            acts on the first axis of `u`.
        u: The initial state, with one row for each node of a graph or each row of a matrix.
        time: How long to diffuse. Give one number, or one for each channel on the last axis of `u`.
            A must not mix channels that have different times.
        tolerance: The error to allow, as ‖error‖₂ / ‖u‖₂. It may be as small as 1e-5 in float32,
            and 1e-12 in float64. Unless the operator is `Nonlinear`, the bound is guaranteed, and
            `cycles`, `kernel` and `method` are ignored. For a `Nonlinear` one, the error is only
            estimated, by doubling the cycles until the results agree. That needs `method="rkl2"`,
            and cannot run under `jit` or `vmap`. Always give a tolerance for a graph with hubs, on
            which the default steps are inaccurate.
        mass: The area or capacity of each row of `u`, or one number for all rows. It must be
            positive.
        valid: A boolean for each row of `u`, which is false for rows to leave out. Nothing flows to
            or from those rows. They may hold NaN or have a mass of 0, and come back unchanged. The
            masked rows of a masked array are left out too. This needs a matrix or a graph, and not
            a function.
        tau_max: The longest stable explicit step for A without the masses, which is 2 over its
            spectral radius. It is found automatically for a concrete matrix, and for a graph that
            is normalised or has concrete edges. Otherwise you must give it.
        cycles: The number of cycles, or runs of steps, into which the time is divided. At best the
            error falls as 1 / cycles, or as its square with `method="rkl2"`. The cost grows as
            √cycles.
        kernel: The filter from which the step sizes of a FED cycle are derived. `"box"` suits
            nearly all uses, and `step_sizes` describes the others.
        method: The scheme for the steps. `"fed"` rebuilds a `Nonlinear` operator once per cycle,
            and `"fsi"` at every step. `"rkl2"` also rebuilds it at every step, and is of second
            order.
        max_time: An upper bound on the time, as a Python number. You need it when JAX traces the
            time, because it sets the number of steps.
        min_mass: A lower bound on `mass`, as a Python number. You need it when JAX traces the
            masses.
        derivative: How gradients are computed. `"reversed"` recomputes the steps to save memory.
            `"plain"` is JAX's own autodiff, which stores every step.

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
    """Solve mass · u' = A u, and return u at each of `times`, stacked along a new first axis.

    This is `evolve` for several times. Each result continues from the one before it. `cycles`
    counts the cycles from one time to the next, and `tolerance` applies to each result.

    Args:
        operator: The operator A. It is a `GraphLaplacian`, a dense matrix, a sparse matrix from
            SciPy or JAX, a linear function that computes A v, or a `Nonlinear`. A graph or a matrix
            acts on the first axis of `u`.
        u: The initial state, with one row for each node of a graph or each row of a matrix.
        times: The times at which to return the result. They must never decrease.
        tolerance: The error to allow, as ‖error‖₂ / ‖u‖₂. It may be as small as 1e-5 in float32,
            and 1e-12 in float64. Unless the operator is `Nonlinear`, the bound is guaranteed, and
            `cycles`, `kernel` and `method` are ignored. For a `Nonlinear` one, the error is only
            estimated, by doubling the cycles until the results agree. That needs `method="rkl2"`,
            and cannot run under `jit` or `vmap`. Always give a tolerance for a graph with hubs, on
            which the default steps are inaccurate.
        mass: The area or capacity of each row of `u`, or one number for all rows. It must be
            positive.
        valid: A boolean for each row of `u`, which is false for rows to leave out. Nothing flows to
            or from those rows. They may hold NaN or have a mass of 0, and come back unchanged. The
            masked rows of a masked array are left out too. This needs a matrix or a graph, and not
            a function.
        tau_max: The longest stable explicit step for A without the masses, which is 2 over its
            spectral radius. It is found automatically for a concrete matrix, and for a graph that
            is normalised or has concrete edges. Otherwise you must give it.
        cycles: The number of cycles, or runs of steps, into which the time is divided. At best the
            error falls as 1 / cycles, or as its square with `method="rkl2"`. The cost grows as
            √cycles.
        kernel: The filter from which the step sizes of a FED cycle are derived. `"box"` suits
            nearly all uses, and `step_sizes` describes the others.
        method: The scheme for the steps. `"fed"` rebuilds a `Nonlinear` operator once per cycle,
            and `"fsi"` at every step. `"rkl2"` also rebuilds it at every step, and is of second
            order.
        max_time: An upper bound on the time, as a Python number. You need it when JAX traces the
            time, because it sets the number of steps.
        min_mass: A lower bound on `mass`, as a Python number. You need it when JAX traces the
            masses.
        derivative: How gradients are computed. `"reversed"` recomputes the steps to save memory.
            `"plain"` is JAX's own autodiff, which stores every step.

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
