"""Finds x = G(x) by Anderson's acceleration, where each G is costly and may be far from linear.

With the residual r = G(x) − x, the last few iterates give the differences Δx and Δr. The weights γ
minimise ‖r − Δr γ‖, and the next step is

    r − (Δx + Δr) γ.

For a linear G that is as good as GMRES. A step that leads to NaN, or doubles the residual, is
mostly taken back. The first axis of x counts channels, each of which has a scale of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.lockstep import settled
from fedjax._core.arrays import largest_size, norm, quotient, tree_where
from fedjax._equation.failure import Failure
from fedjax._solvers.solution import Report

_MEMORY, _MAX_ROUNDS = 4, 300
# After so many steps in a row have been taken back, the next may raise the residual.
_PATIENCE = 4


class _Search(NamedTuple):
    """The next round evaluates G at x + step.

    Attributes:
        x: The latest iterate that was accepted, and `r` is its residual.
        dx: The latest differences, with zeros where there are none yet. Likewise `dr`.
        setbacks: How many steps in a row have been taken back.
    """

    x: Array
    r: Array
    step: Array
    dx: Array
    dr: Array
    rounds: Array
    setbacks: Array
    is_done: Array
    report: Report


def fixed_point(
    function: Callable[[Array, Array], Report],
    start: Array,
    scale_of: Callable[[Array], Array],
    goal: float,
    max_cycles: int,
    has_trial_round: Array | bool = False,
    shortened: Callable[[Array, Array], Array] = lambda x, step: step,
) -> Report:
    """The report of the last G, with the cycles of all, once x moves by less than goal · scale.

    Args:
        function: G, which also gets whether this is the trial round.
        scale_of: The size of a change of x that counts as 1, for each channel.
        has_trial_round: Whether the first G only replaces `start` with a better one.
        shortened: The part of a step from x that is safe to take.
    """
    eps, pixel_axes = jnp.finfo(start.dtype).eps, tuple(range(1, start.ndim))

    def one_round(last: _Search) -> _Search:
        x, is_trial = last.x + last.step, has_trial_round & (last.rounds < 0)
        report = function(x, is_trial)
        r = report.value - x
        scale = jnp.maximum(scale_of(x), scale_of(report.value))
        weight = quotient(jnp.ones_like(scale), scale)

        is_first, is_finite = last.rounds <= 0, jnp.isfinite(r).all()
        is_finite &= report.failure != int(Failure.NOT_FINITE)
        has_grown = (norm(weight * r) > 2 * norm(weight * last.r)) & (last.setbacks < _PATIENCE)
        is_accepted = is_first | (is_finite & ~has_grown)
        dx, dr = (
            jnp.where(is_first, 0, jnp.concatenate([new[None], old[:-1]]))
            for new, old in ((last.step, last.dx), (r - last.r, last.dr))
        )
        step = r - _combined(dx + dr, _least_squares(weight[None] * dr, weight * r))
        # The step counts too, since an iteration that creeps has a small residual.
        allowed = goal * scale + 8 * eps * largest_size(x, pixel_axes)
        is_small = (abs(r) <= allowed).all() & (abs(step) <= 10 * allowed).all()
        # Where a step must be shortened, G is too far from linear for the differences to be of use.
        # So forget them, and go half of the way to G(x), since all of it may overshoot as far.
        is_far = (shortened(x, step) != step).any()
        step = jnp.where(is_trial, step, shortened(x, jnp.where(is_far, r / 2, step)))
        dx, dr = jnp.where(is_far, 0, dx), jnp.where(is_far, 0, dr)

        report = report._replace(cycles=last.report.cycles + report.cycles)
        is_done = (is_small & ~is_trial) | (is_first & ~is_finite)
        accepted = _Search(x, r, step, dx, dr, last.rounds + 1, 0 * last.setbacks, is_done, report)
        # A first step that is too long may be so by orders of magnitude.
        shorter = last.step * jnp.where(is_finite, 0.3, 0.1).astype(x.dtype)
        rejected = last._replace(
            step=shorter,
            dx=0 * last.dx,
            dr=0 * last.dr,
            rounds=last.rounds + 1,
            setbacks=last.setbacks + is_finite.astype(jnp.int32),
            report=last.report._replace(cycles=report.cycles),
        )
        return tree_where(is_accepted, accepted, rejected)

    def goes_on(last: _Search) -> Array:
        return ~last.is_done & (last.rounds < _MAX_ROUNDS) & (last.report.cycles < max_cycles)

    zeros, none = jnp.zeros_like(start), jnp.zeros_like(start, jnp.int32, ())
    history = jnp.zeros_like(start, shape=(_MEMORY, *start.shape))
    blank = Report(start, none.astype(start.dtype), none, none)
    first_round = none - jnp.asarray(has_trial_round, jnp.int32)
    search = _Search(start, zeros, zeros, history, history, first_round, none, none > 0, blank)
    end = lax.while_loop(goes_on, one_round, settled(one_round, search))
    return end.report.failing(Failure.OUT_OF_CYCLES, ~end.is_done)


def _least_squares(columns: Array, b: Array) -> Array:
    """The γ that minimises ‖b − Σ γ[i] columns[i]‖. It ignores what is nearly dependent."""
    columns, b = columns.reshape(_MEMORY, -1), b.ravel()
    inverse = quotient(jnp.ones(_MEMORY, b.dtype), jax.vmap(norm)(columns))
    units = columns * inverse[:, None]
    gram = (units[:, None] * units[None]).sum(-1) + 1e-5 * jnp.eye(_MEMORY, dtype=b.dtype)
    return inverse * jnp.linalg.solve(gram, (units * b[None]).sum(-1))


def _combined(columns: Array, weights: Array) -> Array:
    return (jnp.expand_dims(weights, range(1, columns.ndim)) * columns).sum(0)
