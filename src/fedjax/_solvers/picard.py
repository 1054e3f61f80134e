"""The steady state of an equation that is nonlinear at a border, or on `Cells`.

G(v) freezes g at v, takes each channel's flux at a border as linear in that channel, and solves
that linear problem by multigrid. The steady state is v = G(v), which is Picard's iteration. Its
derivative solves the linear equation dv = (∂G/∂v) dv + (∂G/∂θ) dθ in the same way.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.lockstep import settled
from fedjax._backend.sharding import match_varying_axes
from fedjax._core.arrays import largest_size, quotient, tree_where
from fedjax._core.pytree import replaced
from fedjax._equation import guards
from fedjax._equation.failure import Failure
from fedjax._equation.forcing import Forcing
from fedjax._models.fields import Isotropic, Linear
from fedjax._models.model import UNBOUNDED
from fedjax._problem.grid_dynamics import GridDynamics
from fedjax._solvers.anderson import fixed_point
from fedjax._solvers.implicit import GRADIENT_FAILED, LinearMap
from fedjax._solvers.solution import Report, Stopping
from fedjax._solvers.stencil_system import Balance, solve_balance
from fedjax._space.components import ANCHORED
from fedjax._space.stencil import Stencil


def solve_material(
    balance_at: Callable[[GridDynamics, Array], Balance],
    dynamics: GridDynamics,
    start: Array,
    stopping: Stopping,
) -> Report:
    """`balance_at(dynamics, v)` is the equation, frozen at v."""
    dynamics, start = match_varying_axes((dynamics, start))
    constants, first = lax.stop_gradient((dynamics, start))
    goal, axes = stopping.tolerance / 10, tuple(range(1, start.ndim))
    inner = stopping._replace(tolerance=stopping.tolerance / 100)
    trial, needs_trial = _first_guess(balance_at, constants, first)
    free = trial.free

    def frozen_solve(v: Array, is_trial: Array) -> Report:
        balance = _with_pull(balance_at(constants, v), jnp.zeros_like(v))
        balance = tree_where(is_trial, trial, balance)
        return solve_balance(balance, inner, guess=v)

    def range_of(v: Array) -> Array:
        is_used = True if trial.valid is None else trial.valid
        high = v.max(axes, keepdims=True, where=is_used, initial=-jnp.inf)
        return jnp.maximum(high - v.min(axes, keepdims=True, where=is_used, initial=jnp.inf), 0)

    def scale_of(v: Array) -> Array:
        return range_of(v) + 1e-3 * largest_size(v, axes)  # A uniform v has no range.

    shortened = functools.partial(_gentle_step, lambda v: balance_at(constants, v).stencil)
    root = fixed_point(
        frozen_solve, first, scale_of, goal, stopping.max_cycles, needs_trial, shortened
    )

    def residual(v: Array) -> Array:
        balance = balance_at(dynamics, jnp.where(free, v, start))
        balance = balance._replace(values=jnp.where(free, lax.stop_gradient(v), start))
        return solve_balance(balance, inner, guess=root.value).value - v

    def solve_linear(jacobian: LinearMap, b: Array) -> Array:
        def function(y: Array, _: Array) -> Report:
            zero = jnp.zeros_like(y, jnp.int32, ())
            return Report(y + jacobian(y) - b, zero.astype(y.dtype), zero, zero)

        report = fixed_point(function, -b, lambda y: largest_size(y, axes), 10 * goal, 1)
        return guards.guard(report.value, report.failure == 0, GRADIENT_FAILED)

    def tangent_solve(jacobian: LinearMap, b: Array) -> Array:
        return lax.custom_linear_solve(jacobian, b, solve_linear, transpose_solve=solve_linear)

    value = lax.custom_root(residual, root.value, lambda _, v: v, tangent_solve)
    # A border that is dry does not conduct, but it sets the level all the same.
    labels = balance_at(_conducting(constants), root.value).labels()
    is_open = (labels != ANCHORED) & (root.failure != int(Failure.NOT_FINITE))
    return root._replace(value=value).failing(Failure.NOT_UNIQUE, is_open)


def _gentle_step(stencil_at: Callable[[Array], Stencil], v: Array, step: Array) -> Array:
    """`step`, halved in each cell until it changes the cell's links by at most a factor of 4.

    Frozen where a steep law hardly conducts, a solve overshoots by orders of magnitude.
    """
    before = stencil_at(v).absolute_degree()

    def halved(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, count, _ = carry
        after = stencil_at(v + step).absolute_degree()
        is_gentle = (after <= 4 * before) & (4 * after >= before) | (before == 0)
        return jnp.where(is_gentle, step, step / 2), count + 1, is_gentle.all()

    start = settled(halved, (step, jnp.int32(0), jnp.bool_(False)))
    return lax.while_loop(lambda carry: ~carry[2] & (carry[1] < 200), halved, start)[0]


def _conducting(dynamics: GridDynamics, g: Array | None = None) -> GridDynamics:
    """`dynamics` with the same g everywhere, by default 1, if theirs depends on u."""
    if not dynamics.is_nonlinear:
        return dynamics
    layout = dynamics.grid.layout
    model = Linear() if g is None else Isotropic(g.reshape((1,) * layout.internal_ndim))
    return replaced(dynamics, model=model, has_law=False, max_diffusivity=UNBOUNDED)


def _first_guess(
    balance_at: Callable[[GridDynamics, Array], Balance], dynamics: GridDynamics, start: Array
) -> tuple[Balance, Array]:
    """An equation whose solution is a better start, and whether that is needed.

    Frozen at a dry start, the medium would not conduct. And frozen at 0 K, a border would not
    radiate. So this equation has a uniform g, and if nothing holds u, a weak pull to the start.
    """
    own, unit = balance_at(dynamics, start), balance_at(_conducting(dynamics), start)
    degree, unit_degree = (x.stencil.absolute_degree() for x in (own, unit))
    is_dry = (degree == 0) & (unit_degree > 0)
    g = quotient(degree, unit_degree).max()
    balance = balance_at(_conducting(dynamics, jnp.where(g > 0, g, 1)), start)

    axes, inside = tuple(range(1, start.ndim)), dynamics.grid.zero_invalid(jnp.ones_like(own.free))
    is_held = ((balance.rate > 0) | (inside & ~own.free)).any(axes, keepdims=True)
    pull = jnp.where(is_held, 0, balance.stencil.absolute_degree() / start[0].size)
    balance = _with_pull(balance, pull)
    # In the form of the medium's own equation, so that one compiled solver serves both.
    uniform = dict(balance.stencil.links)
    weights = [uniform.get(offset, 0) + jnp.zeros_like(w) for offset, w in own.stencil.links]
    stencil = replaced(own.stencil, weights=tuple(weights))
    return balance._replace(stencil=stencil), is_dry.any() | ~is_held.all()


def _with_pull(balance: Balance, rate: Array) -> Balance:
    return balance._replace(forcings=(*balance.forcings, Forcing(None, rate, balance.values)))
