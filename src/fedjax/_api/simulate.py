"""A diffusion equation with forcing, reactions and borders, read at many times."""

from collections.abc import Callable
from typing import get_args

from jaxtyping import Array, ArrayLike, PyTree

from fedjax._core import checks
from fedjax._models.computed import Diffusivity
from fedjax._problem.cell_bound import bounds_cell_by_cell
from fedjax._problem.grid_problem import GridProblem
from fedjax._problem.observer import Observer
from fedjax._problem.operator_as_grid import grid_of_rows, with_operator
from fedjax._problem.operator_problem import OperatorProblem
from fedjax._problem.operator_types import Matrix, Nonlinear
from fedjax._problem.physical_diffusivity import marked_if_timed, with_physical_model
from fedjax._problem.series import checked_times
from fedjax._solvers.simulation import Simulation
from fedjax._solvers.step_search import step_for
from fedjax._solvers.transient import with_tau_max_confirmed
from fedjax._space.borders import Boundary
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout
from fedjax._space.graph import GraphLaplacian
from fedjax._time.options import Derivative

_DEFAULT_TOLERANCE = 1e-3


def simulate(
    u: ArrayLike,
    times: ArrayLike,
    *,
    diffusivity: Diffusivity | Callable[[Array, Array], Diffusivity] = None,
    source: ArrayLike | Callable[[Array, Array], ArrayLike] | None = None,
    boundary: Boundary = "reflect",
    observe: Callable[[Array], PyTree] | None = None,
    max_step: float | None = None,
    tolerance: float | None = None,
    operator: Matrix | GraphLaplacian | Nonlinear | None = None,
    spacing: float | tuple[float, ...] = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    mass: ArrayLike | None = None,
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
) -> PyTree[Array]:
    """Solve u' = div(g ∇u) / mass + source(u, t) from t = 0, and read u at each of `times`.

    The result is second order in `max_step` and in `spacing`. Gradients reach every array, and all
    that the functions close over, such as the weights of a Flax module. Arrays other than `u` have
    its shape, or its shape without the channels.

    Args:
        u: The state at t = 0: one signal, image or volume. Batch with `jax.vmap`.
        times: When to take a reading. They must never decrease, and need not be evenly spaced.
        diffusivity: g, in any unit. It is `None` for 1, a number, an array, a `Harmonic` for
            materials, a `Tensor`, any other model, or a function of (u, t) that returns one.
        source: What is added per unit of time. It is a number, an array, or a function of (u, t)
            for forcing and reactions, which may couple the channels. It is not divided by `mass`.
        boundary: One kind of border for all sides, or one entry for each spatial axis. An entry is
            one kind, or a pair (low, high). The kinds are `Dirichlet`, `Neumann`, `Robin`,
            `"reflect"`, which insulates, `"periodic"` and `"zero"`.
        observe: A function from u to any pytree of arrays, such as the values at a few sensors.
            Only its results are kept.
        max_step: The longest step in time. Diffusion is stable for any step, so this only sets the
            accuracy. It must also be below 1 over the fastest rate of a reaction.
        tolerance: The error to aim for, as the root mean square error of the readings relative to
            their standard deviation. It is estimated, and not guaranteed. The call finds a step for
            it by trial runs, which cannot be made under `jit` or `vmap`, and logs that step. It is
            1e-3 if you give neither this nor `max_step`.
        operator: A graph or a matrix A, as `evolve` takes it, in place of the grid. The equation is
            then u' = g A u / mass + source, where g is a number or one for each channel, and `u`
            has the shape (rows,) or (rows, channels).
        spacing: The width of a cell: a number, or one for each spatial axis.
        channel_axis: The one axis that is not spatial, if any, such as that of the species.
        mass: Each cell's heat capacity or storage, which must be positive.
        guide: An image that the diffusivity reads in place of `u`.
        fixed: A boolean mask of cells that keep their initial values. Those values still diffuse
            into their neighbours.
        valid: A boolean mask that is true inside the domain. Nothing flows into the other cells.
            Your functions see zeros there, and the readings keep the values of `u`.
        fidelity: The rate of a linear pull, which adds −fidelity · (u − target). Unlike a `source`,
            it is stable for any step. But a step that is much longer than 1 / fidelity removes only
            about half of the difference from `target`.
        target: What `fidelity` pulls towards. By default it is the first state.
        max_time: A bound on `times`, needed when JAX traces them.
        max_diffusivity: A bound on g. It is found for concrete values. For a function, and for
            values that `jit` or `vmap` trace, it is 1 unless you give another.
        max_fidelity: An upper bound on `fidelity`, as a Python number. You need it when JAX traces
            the fidelity.
        min_mass: A lower bound on `mass`, as a Python number. You need it when JAX traces the
            masses.
        tau_max: The longest stable explicit step for `operator`, which is 2 over its spectral
            radius. You need it if the operator is a function or a traced matrix.
        derivative: With `"reversed"`, a gradient stores about √(2 · steps) states, and recomputes
            the rest. `"plain"` is JAX's own autodiff, which stores every stage of every step.

    Returns:
        `u` at each of `times`, or what `observe` makes of it, stacked along a new first axis.

    Raises:
        ValueError: If a step is too long for a reaction, or a value leaves its bound. Under `jit`
            or `vmap` the readings are NaN instead, and `checkify` gives the message.

    Examples:
        A rod is held at 1 on the left, and cools to 0 on the right. One sensor reads its middle.

        >>> ends = fedjax.Dirichlet(1.0), fedjax.Robin(transfer=2.0, ambient=0.0)
        >>> def middle(g):
        ...     return fedjax.simulate(
        ...         np.zeros(25), [0.1, 0.3, 5.0], diffusivity=g, boundary=[ends], spacing=1 / 25,
        ...         observe=lambda u: u[12], max_step=0.02,
        ...     )
        >>> print(np.asarray(middle(1.0)).round(2))
        [0.26 0.53 0.67]
        >>> print(np.asarray(jax.jacfwd(middle)(1.0)).round(1))
        [0.2 0.2 0.1]
    """
    checks.require_choice("derivative", derivative, get_args(Derivative))
    rows = None
    if operator is None:
        if tau_max is not None:
            raise ValueError(
                "tau_max has no effect without operator. To limit steps, use max_step."
            )
        u, masked = checks.data_and_mask("u", u)
        layout = checked_layout(u, channel_axis).with_fastest_channel_axis()
        grid = checked_grid(layout, spacing, boundary, valid, masked)
    else:
        _require_no_grid(boundary, spacing, channel_axis, guide)
        rows = OperatorProblem.checked(
            operator,
            u,
            tau_max=tau_max,
            mass=mass,
            min_mass=min_mass,
            valid=valid,
            has_tolerance=True,
        )
        u, grid = rows.u if tau_max is None else with_tau_max_confirmed(rows), grid_of_rows(rows)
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
        is_simulation=True,
    )
    if rows is None:
        problem = with_physical_model(problem, marked_if_timed(diffusivity), max_diffusivity)
    else:
        problem = with_operator(problem, rows, diffusivity, max_diffusivity)

    observer, bounds = Observer.of(problem, observe), bounds_cell_by_cell(problem.dynamics)
    simulation = Simulation(problem, checked_times(times, max_time), observer, derivative, bounds)
    if max_step is not None:
        max_step = checks.number("max_step", max_step, positive=True)
    if max_step is None or tolerance is not None:
        goal = _DEFAULT_TOLERANCE if tolerance is None else tolerance
        max_step = step_for(simulation, checks.number("tolerance", goal, positive=True), max_step)
    return simulation.readings(max_step)


def _require_no_grid(
    boundary: object, spacing: object, channel_axis: object, guide: object
) -> None:
    is_default = {
        "boundary": isinstance(boundary, str) and boundary == "reflect",
        "spacing": isinstance(spacing, int | float) and spacing == 1,
        "channel_axis": channel_axis in (NOT_GIVEN, None, -1, 1),
        "guide": guide is None,
    }
    for name in (name for name, holds in is_default.items() if not holds):
        raise ValueError(
            f"{name} describes a grid, so it cannot be used with operator=. The operator acts on "
            "the first axis of u. Hold rows with fixed=, feed them with source=, and cool them "
            "with fidelity= and target=."
        )
