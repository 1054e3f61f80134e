"""A diffusion equation with forcing, reactions and borders, read at many times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias, get_args

from jaxtyping import Array, ArrayLike, PyTree

from fedjax._core import checks
from fedjax._models.computed import Diffusivity
from fedjax._problem.border_readings import takes_borders
from fedjax._problem.bounds import MAX_RATE, MIN_MASS, require_within_given_bound
from fedjax._problem.grid_problem import GridProblem
from fedjax._problem.intervals import Timeline
from fedjax._problem.observer import Observe, Observer
from fedjax._problem.operator_as_grid import grid_of_rows, with_operator
from fedjax._problem.operator_problem import OperatorProblem
from fedjax._problem.operator_types import Matrix, Nonlinear
from fedjax._problem.physical_diffusivity import marked_if_timed, with_physical_model
from fedjax._problem.physics import completed, with_varying_mass, with_velocity
from fedjax._problem.series import time_sequence
from fedjax._solvers.method_choice import Forecast, Method, chosen_method, probable_rate
from fedjax._solvers.simulation import simulated
from fedjax._solvers.solution import Solution
from fedjax._space.borders import Boundary
from fedjax._space.cells import Spacing
from fedjax._space.domain import NOT_GIVEN, checked_grid_of_cells, checked_layout
from fedjax._space.graph import GraphLaplacian
from fedjax._time.options import Derivative
from fedjax._time.tolerance import require_reachable

# A number, an array, or a function of (u, t) that returns one.
ArrayOrFunction: TypeAlias = ArrayLike | Callable[[Array, Array], ArrayLike]
Velocity: TypeAlias = ArrayLike | Sequence[ArrayLike] | Callable[[Array, Array], PyTree]

_DEFAULT_TOLERANCE = 1e-3


def simulate(
    u: ArrayLike,
    times: ArrayLike,
    *,
    diffusivity: Diffusivity | Callable[[Array, Array], Diffusivity] = None,
    source: ArrayOrFunction | None = None,
    boundary: Boundary = "reflect",
    observe: Observe | None = None,
    velocity: Velocity | None = None,
    jumps: ArrayLike | None = None,
    tolerance: float | None = None,
    max_step: float | None = None,
    method: Method = "auto",
    full_output: bool = False,
    operator: Matrix | GraphLaplacian | Nonlinear | None = None,
    spacing: Spacing = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    mass: ArrayOrFunction | None = None,
    guide: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    fidelity: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_time: float | None = None,
    max_diffusivity: float | None = None,
    max_fidelity: float | None = None,
    min_mass: float | None = None,
    tau_max: float | None = None,
    derivative: Derivative = "reversed",
) -> PyTree[Array] | Solution:
    """Solve u' = div(g ∇u − velocity · u) / mass + source from t = 0, and read u at the `times`.

    The call chooses its steps as it runs, also under `jit`, `vmap` and `grad`, and needs no bound
    on any value. The result is second order in `spacing`. Gradients reach every array, and all that
    the functions close over, such as the weights of a Flax module. Other arrays broadcast against
    `u`, have its shape without the channels, or have one value for each channel.

    Args:
        u: The state at t = 0: one signal, image or volume. Batch with `jax.vmap`.
        times: When to take a reading. They must never decrease, and need not be evenly spaced.
        diffusivity: g, in any unit. It is `None` for 1, a number, an array, a `Harmonic` for
            materials, a `Tensor`, any other model, or a function of (u, t) that returns one.
        source: What is added per unit of time. It is a number, an array, or a function of (u, t)
            for forcing and reactions, which may couple the channels. It is not divided by `mass`.
        boundary: One kind of border for all sides, or one entry for each spatial axis. An entry is
            one kind, or a pair (low, high). The kinds are `Dirichlet`, `Neumann`, `Robin`, `Flux`,
            `"reflect"`, which insulates, `"outflow"`, `"periodic"` and `"zero"`.
        observe: A function from u to any pytree of arrays, such as the values at a few sensors.
            Only its results are kept. If it has an argument named `borders`, it can also read
            `borders[axis][side].value` and `.flux`, where side 0 is the low end. The flux is per
            unit of area, and positive into the domain.
        velocity: The flow that carries u, with one entry for each spatial axis, or a single one in
            1-D. Each is a number or an array. It may also be a function of (u, t) that returns
            that. Cells should be narrower than 2 g / |velocity|, or the flow adds diffusion.
        jumps: The times at which a source, a border or the diffusivity jumps, in any order. Steps
            end there, and a traced jump gets a gradient. A pulse that is shorter than a step can be
            missed altogether, unless you name its start and its end here.
        tolerance: The error to aim for, as the root mean square error of the readings relative to
            their standard deviation. It is estimated by comparing two runs. It is 1e-3 if you give
            neither this nor `max_step`.
        max_step: The longest step in time. Without a `tolerance`, each gap between readings is cut
            into equal steps of at most this length, which keeps a loss smooth in its parameters.
            Only the first few are shorter, and those that would be off by several percent.
        method: `"rkl2"` is explicit, and its cost grows as the root of the stiffness. `"implicit"`
            costs the same for any stiffness, and needs one spatial axis. `"auto"` takes that one
            where it can, unless RKL2 is known to be cheaper.
        full_output: If true, the call returns a `Solution` with the readings, their estimated
            error, whether it ended well, and the number of steps. It then raises no error for a
            run that fails.
        operator: A graph or a matrix A, as `evolve` takes it, in place of the grid. The equation is
            then u' = g A u / mass + source, where g is a number or one for each channel, and `u`
            has the shape (rows,) or (rows, channels).
        spacing: The width of a cell: a number, or one for each spatial axis. In place of a number,
            `Cells` gives an axis uneven cells, or makes it the radius of a cylinder or a sphere.
        channel_axis: The one axis that is not spatial, if any, such as that of the species.
        mass: The heat capacity or storage per volume, which must be positive. It is a number, an
            array, or a function of (u, t).
        guide: An image that the diffusivity reads in place of `u`.
        fixed: A boolean mask of cells that keep their initial values. Those values still diffuse
            into their neighbours.
        valid: A boolean mask that is true inside the domain. Nothing flows into the other cells.
            Your functions see zeros there, and the readings keep the values of `u`.
        fidelity: The rate of a linear pull, which adds −fidelity · (u − target).
        target: What `fidelity` pulls towards. By default it is the first state.
        max_time: Not needed. Like the next four, it is only a hint for `method="auto"` and for the
            memory of a gradient. Concrete values are checked against it, and traced ones are not.
        max_diffusivity: A bound on g, which is not needed.
        max_fidelity: A bound on `fidelity`, which is not needed.
        min_mass: A lower bound on `mass`, which is not needed.
        tau_max: The longest stable explicit step for `operator`, which is 2 over its spectral
            radius. Without it, that is estimated.
        derivative: `"reversed"` and `"plain"` are the same here. A gradient stores some of the
            states, and recomputes the rest.

    Returns:
        `u` at each of `times`, or what `observe` makes of it, stacked along a new first axis. With
        `full_output`, that is the `value` of a `Solution`.

    Raises:
        ValueError: If the solution does not stay finite, or needs too many steps.
        RuntimeError: If the tolerance cannot be met. Under `jit` or `vmap`, either failure makes
            that sample's readings NaN instead, and `checkify` gives the message.

    Examples:
        A rod is held at 1 on the left, and cools to 0 on the right. One sensor reads its middle.

        >>> ends = fedjax.Dirichlet(1.0), fedjax.Robin(transfer=2.0, ambient=0.0)
        >>> def middle(g):
        ...     return fedjax.simulate(
        ...         np.zeros(25), [0.1, 0.3, 5.0], diffusivity=g, boundary=[ends], spacing=1 / 25,
        ...         observe=lambda u: u[12],
        ...     )
        >>> print(np.asarray(middle(1.0)).round(2))
        [0.26 0.53 0.67]
        >>> print(np.asarray(jax.jacfwd(middle)(1.0)).round(1))
        [0.2 0.2 0.1]
    """
    checks.require_choice("derivative", derivative, get_args(Derivative))
    checks.require_choice("method", method, get_args(Method))
    mass, varying_mass = (None, mass) if callable(mass) else (mass, None)
    # A bound that is given holds for concrete values. Training may carry traced ones beyond it.
    least_mass = min_mass if checks.is_concrete(mass) else MIN_MASS
    rows = None
    if operator is None:
        if tau_max is not None:
            raise ValueError(
                "tau_max has no effect without operator. To limit steps, use max_step."
            )
        u, masked = checks.data_and_mask("u", u)
        layout = checked_layout(u, channel_axis).with_fastest_channel_axis()
        dtype = checks.working_dtype(u.dtype)
        grid = checked_grid_of_cells(layout, spacing, boundary, valid, masked, dtype)
    else:
        _require_no_grid(boundary, spacing, channel_axis, guide, velocity, observe)
        rows = OperatorProblem.checked(
            operator,
            u,
            tau_max=tau_max,
            mass=mass,
            min_mass=least_mass,
            valid=valid,
            has_tolerance=True,
            needs_bound=False,
        )
        u, grid = rows.u, grid_of_rows(rows)
    problem = GridProblem.checked(
        u,
        grid,
        guide=guide,
        fixed=fixed,
        source=source,
        fidelity=fidelity,
        target=target,
        mass=mass,
        max_fidelity=max_fidelity if checks.is_concrete(fidelity) else MAX_RATE,
        min_mass=least_mass,
        is_simulation=True,
    )
    if rows is None:
        problem, g = with_physical_model(problem, marked_if_timed(diffusivity), max_diffusivity)
    else:
        problem, g = with_operator(problem, rows, diffusivity, max_diffusivity), max_diffusivity
    if varying_mass is not None:
        problem = with_varying_mass(problem, varying_mass)
    if velocity is not None:
        problem = with_velocity(problem, velocity)
    problem = completed(problem)

    if max_step is not None:
        max_step = checks.number("max_step", max_step, positive=True)
    if max_step is None or tolerance is not None:
        goal = _DEFAULT_TOLERANCE if tolerance is None else tolerance
        tolerance = checks.number("tolerance", goal, positive=True)
        require_reachable(tolerance, problem.dtype)
    times = time_sequence(times)
    require_within_given_bound("time", times, max_time)
    timeline = Timeline.checked(times, jumps, problem.dtype)
    forecast = Forecast.of(
        times,
        len(timeline.intervals.start) - len(times),
        max_time,
        max_step,
        is_fixed=tolerance is None,
        rate=probable_rate(problem.dynamics, g, min_mass, max_fidelity, tolerance is None),
    )
    return simulated(
        problem,
        timeline,
        Observer.of(problem, observe),
        chosen_method(method, problem, forecast, has_operator=rows is not None),
        forecast,
        readings=len(times),
        max_step=max_step,
        tolerance=tolerance,
        full_output=full_output,
    )


def _require_no_grid(
    boundary: object,
    spacing: object,
    channel_axis: object,
    guide: object,
    velocity: object,
    observe: object,
) -> None:
    is_default = {
        "boundary": isinstance(boundary, str) and boundary == "reflect",
        "spacing": isinstance(spacing, int | float) and spacing == 1,
        "channel_axis": channel_axis in (NOT_GIVEN, None, -1, 1),
        "guide": guide is None,
        "velocity": velocity is None,
        "observe's borders": not (callable(observe) and takes_borders(observe)),
    }
    for name in (name for name, holds in is_default.items() if not holds):
        raise ValueError(
            f"{name} describes a grid, so it cannot be used with operator=. The operator acts on "
            "the first axis of u. Hold rows with fixed=, feed them with source=, and cool them "
            "with fidelity= and target=."
        )
