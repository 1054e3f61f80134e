"""The steady state of any dynamics on a grid: from the problem to a `Balance`, and its solve.

| The equation is | Its solver is in |
|---|---|
| Linear | stencil_system.py: multigrid |
| Nonlinear on `Cells` or at a border: a `Flux`, or g(u) with `Dirichlet` or `Robin` | picard.py |
| Nonlinear otherwise, as with an image model | nonlinear_jacobi.py, from a guess on coarse grids |
"""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import on_one_device, with_auto_sharding
from fedjax._core.arrays import is_static_shape, quotient, sum_of
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray, Shape
from fedjax._equation.compilation import bounded_jit
from fedjax._equation.failure import Failure
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._problem.observer import Observer
from fedjax._problem.steady_problem import SteadyProblem
from fedjax._solvers.jacobi import DEFAULT_STEPS, JacobiSystem
from fedjax._solvers.nonlinear_jacobi import solve_nonlinear
from fedjax._solvers.picard import solve_material
from fedjax._solvers.solution import (
    SEE_FULL_OUTPUT,
    Report,
    Solution,
    Stopping,
    converged_value,
    full_solution,
)
from fedjax._solvers.stencil_system import Balance, solve_balance
from fedjax._space import pyramid
from fedjax._space.components import ANCHORED
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.window import Window, window_for

_WEAK_LINKS = (
    "If links or fidelities differ in strength by 10⁵ or more, pass float64 data with "
    "jax_enable_x64 set, or keep the diffusivity above 1e-4 of its largest value."
)
REASONS = {
    Failure.ROUNDING: f"Rounding keeps moving the result by over 1e-3 of its range. {_WEAK_LINKS}",
    Failure.OUT_OF_CYCLES: (
        f"It ran out of cycles. {_WEAK_LINKS} For a model that reads the result, try a larger "
        "contrast. Otherwise raise max_cycles."
    ),
    Failure.NOT_FINITE: (
        "It met NaN or infinity. The diffusivity and every rate must be finite, not negative and "
        "within any bound, and each channel of inpaint needs a sample. Cells and a border's cells "
        "need a diffusivity along the axes, and the faces of Cells must increase."
    ),
    Failure.NOT_UNIQUE: (
        "The equation is nonlinear, and a region has no fixed pixel, no fidelity and no border "
        "whose flux falls as u rises, such as Dirichlet or Robin. So nothing sets its level. Give "
        "it one, or use simulate."
    ),
    Failure.NO_WAY_OUT: (
        "There is no steady state: a region has a net source or inflow but no way out, so it fills "
        "or drains for ever. Give it a Dirichlet or Robin border, a fixed pixel or a fidelity, or "
        "make its sources add up to zero. Walls of diffusivity 0 and valid= close regions too."
    ),
}
# The first guess of a nonlinear solve has at most so many coarser levels, as each must be compiled.
_LEVELS, _COARSEST = 2, 32


def solve_steady(
    problem: SteadyProblem,
    steps: int | None,
    tolerance: float | None,
    max_cycles: int,
    full_output: bool,
) -> Array | Solution:
    """The result of `steady_state` or `inpaint`, whose arguments these are."""
    if tolerance is None:
        tolerance = 1e-4 if problem.dynamics.is_nonlinear or problem.needs_picard else 1e-6
    stopping = Stopping.checked(steps, tolerance, max_cycles)
    # Where fixed pixels surround a small hole, the solve needs only a window around it.
    fixed, window = problem.dynamics.fixed, None
    if isinstance(fixed, np.ndarray) and fixed.size > 1 and on_one_device(problem.u):
        window = window_for(~fixed, problem.grid.packing)
    if full_output:
        return full_solution(_report(problem, window, stopping), REASONS)
    reasons = dict(REASONS)
    for failure in Failure.ROUNDING, Failure.OUT_OF_CYCLES:  # These leave an iterate worth seeing.
        reasons[failure] += f" {SEE_FULL_OUTPUT}"
    return steady_value(problem, stopping, window, reasons)


@bounded_jit
def observed(observer: Observer, problem: SteadyProblem, value: Array) -> PyTree[Array]:
    """What the user's `observe` makes of the steady state `value`."""

    def read(observer: Observer, problem: SteadyProblem, value: Array) -> PyTree[Array]:
        dynamics, _ = problem.posed()
        state = replaced(problem, u=value).initial_state()
        return observer.result(observer.for_run(dynamics, None)(state, None, None))

    return with_auto_sharding(read, observer, problem, value, like=jnp.zeros(()))


def steady_value(
    problem: SteadyProblem,
    stopping: Stopping,
    window: Window | None,
    reasons: Mapping[Failure, str],
) -> Array:
    """The steady state itself. Without convergence it raises with a reason, or is NaN if traced."""

    def solve(u: AnyArray, rest: tuple[SteadyProblem, Window | None]) -> Report:
        return _report(replaced(rest[0], u=u), rest[1], stopping)

    rest = replaced(problem, u=None), window
    return converged_value(solve, problem.u, rest, reasons, problem.is_linear_in_u)


@functools.partial(bounded_jit, static_argnames=("stopping",))
def _report(problem: SteadyProblem, window: Window | None, stopping: Stopping) -> Report:
    """The steady state, and how its solve went. A batch needs a linear equation, and no window."""

    def solve(problem: SteadyProblem, window: Window | None) -> Report:
        dynamics, state = problem.posed()
        if problem.needs_picard:
            report = solve_material(_frozen_balance, dynamics, state, stopping)
        elif dynamics.is_nonlinear:
            report = _solve_nonlinear(dynamics, state, problem.has_start, stopping)
        else:
            balance = _balance(dynamics, state, state, problem.has_start)
            solve_one = functools.partial(_solve_linear, stopping=stopping, window=window)
            report = _for_each_sample(solve_one, problem.grid.layout.batch, balance)
        return report._replace(value=problem.result(report.value))

    return with_auto_sharding(solve, problem, window, like=problem.u)


def _balance(dynamics: GridDynamics, start: Array, image: Array, has_start: bool) -> Balance:
    """The equation with the model frozen at `image`."""
    # One NaN fails the whole solve, so a guard need not spread it.
    grid, fixed = replaced(dynamics.grid, guards_each_pixel=True), dynamics.all_fixed()
    equation = replaced(dynamics, fixed_values=None).equation_on(grid)
    diffusion, diffusivity = replaced(equation, inverse_mass=None).diffusion_at(image, None)
    assert isinstance(diffusion.operator, Stencil)
    # The masks have all pixels, but one channel if the channels share them, which saves work.
    free = jnp.ones((*grid.layout.batch, 1, *grid.layout.internal_spatial), bool)
    free = grid.zero_invalid(free if fixed is None else free & ~fixed)
    moment, mass = equation.moment(image, None, diffusivity), jnp.ones_like(free, start.dtype)
    if equation.inverse_mass is not None:
        mass = quotient(mass, equation.inverse_mass)
    forcings = tuple(term.safe_forcing(moment).times(mass) for term in equation.terms)
    # Otherwise each of the many kernels that read the weights would compile the model again.
    stencil = diffusion.operator.materialize()
    return Balance(stencil, free, start, forcings, mass if has_start else None, grid.valid)


def _frozen_balance(dynamics: GridDynamics, v: Array) -> Balance:
    return _balance(dynamics, v, v, has_start=False)


def _solve_linear(balance: Balance, stopping: Stopping, window: Window | None) -> Report:
    report = solve_balance(balance, stopping, window)
    if balance.mass is None and not balance.sources:
        report = report._replace(value=_within_range(report.value, balance))
    return report


def _for_each_sample(solve: Callable[[Balance], Report], batch: Shape, balance: Balance) -> Report:
    """`solve` for each sample. Arrays with all axes have batch axes too, perhaps of length 1."""

    def with_batch(array: Array) -> Array:
        own_shape = array.shape[len(batch) :] if array.ndim == balance.values.ndim else array.shape
        return jnp.broadcast_to(array, batch + own_shape)

    for _ in batch:
        solve = jax.vmap(solve)
    return solve(jax.tree.map(with_batch, balance))


def _within_range(value: Array, balance: Balance) -> Array:
    """`value`, clipped to the data's range if no link is negative, with its gradient unchanged.

    Without a source the exact result is then a weighted mean of the data, so this only removes
    some of the solve's error.
    """
    constant, balance = lax.stop_gradient((value, balance))
    data = [balance.values]
    for _, rate, target in balance.forcings:
        data.append(jnp.where(rate != 0, 0 if target is None else target, balance.values))
    is_used = True if balance.valid is None else balance.valid
    axes = tuple(range(1, value.ndim))
    low = functools.reduce(jnp.minimum, data).min(
        axes, keepdims=True, where=is_used, initial=jnp.inf
    )
    high = functools.reduce(jnp.maximum, data).max(
        axes, keepdims=True, where=is_used, initial=-jnp.inf
    )
    applies = functools.reduce(jnp.minimum, balance.stencil.weights) >= 0
    applies = applies.all(axes, keepdims=True) & balance.free
    return jnp.where(applies, jnp.clip(constant, low, high), constant) + (value - constant)


def _solve_nonlinear(
    dynamics: GridDynamics, start: Array, has_start: bool, stopping: Stopping
) -> Report:
    """The iteration runs on x = v − level, with a level that comes from diffusivity 1."""
    first = lax.stop_gradient(_balance(dynamics, start, start, has_start=False))
    grid, free = dynamics.grid, first.free
    homogeneous = first._replace(stencil=_unit_stencil(grid, start))
    level = homogeneous.level()

    def balance_at(params: tuple[GridDynamics, Array], x: Array) -> Balance:
        dynamics, start = params
        image = jnp.where(free, level + x, start)
        return _balance(dynamics, image, image, has_start=False)

    def linearize(params: tuple[GridDynamics, Array], x: Array) -> tuple[JacobiSystem, Array]:
        return balance_at(params, x).system(level)

    def solve_frozen(params: tuple[GridDynamics, Array], x: Array) -> Report:
        # In terms of v − level, so that an offset in the data rounds nothing.
        balance = balance_at(params, x)
        forcings = tuple(forcing.without_offset(level) for forcing in balance.forcings)
        shifted = balance._replace(values=jnp.where(free, x, params[1] - level), forcings=forcings)
        report = solve_balance(
            shifted, stopping._replace(tolerance=stopping.tolerance / 100), guess=x
        )
        return report._replace(value=jnp.where(free, report.value, 0))

    known = grid.zero_invalid(~free | (first.rate > 0))
    pulls = [x.at(level) for x in first.forcings if x.rate is not None]
    target = sum_of([jnp.zeros_like(start), *pulls]) / jnp.where(first.rate > 0, first.rate, 1)
    data = grid.zero_invalid(jnp.where(free, target, first.values - level))
    guess = _cascade(grid, data, known, stopping.steps or DEFAULT_STEPS)
    params = dynamics, start
    report = solve_nonlinear(linearize, solve_frozen, params, jnp.where(free, guess, 0), stopping)
    if has_start:
        report = report.failing(Failure.NOT_UNIQUE, homogeneous.labels() != ANCHORED)
    return report._replace(value=level + report.value)


def _unit_stencil(grid: Grid, like: Array) -> Stencil:
    return Stencil.isotropic(grid, jnp.ones((1,) * like.ndim, like.dtype))


def _cascade(grid: Grid, data: Array, known: Array, steps: int, level: int = 0) -> Array:
    """A first guess by homogeneous diffusion: each grid runs a cycle from the next coarser."""
    sizes, guess = grid.layout.internal_spatial, data
    if level < _LEVELS and is_static_shape(sizes) and max(sizes) > _COARSEST:
        count = pyramid.block_sums(grid, known.astype(data.dtype))
        means = pyramid.block_sums(grid, data) / jnp.maximum(count, 1)
        coarse = _cascade(pyramid.coarser(grid), means, count > 0, 2 * steps, level + 1)
        guess = grid.zero_invalid(jnp.where(known, data, pyramid.refined(grid, coarse)))
    if level == 0:
        return guess
    free = grid.zero_invalid(~known)
    system, b = Balance(_unit_stencil(grid, data), free, data, (), None).system(
        jnp.zeros((), data.dtype)
    )
    return guess + system.cycle(steps, system.operator(jnp.where(free, guess, 0)) + b)
