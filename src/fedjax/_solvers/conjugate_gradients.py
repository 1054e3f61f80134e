"""Conjugate gradients for B x = b, with Fast Jacobi cycles as the preconditioner M⁻¹.

For condition number κ, plain cycles of n steps must be repeated about κ/n² times; these, √κ/n
times.

**The error.** A small residual r can hide a large error, such as a wrong level in a region that
only weak links reach. For the preconditioned residual z = M⁻¹ r, the error is (M⁻¹B)⁻¹ z. So it is
about z / λ at most, where λ is the least eigenvalue of M⁻¹B. The iteration for x cannot tell λ,
since the mode that is slowest may be just the one that it has not noticed.

**The witness** tells it. That is a start w of size about 1, which holds every slow mode, for the
system B w = 0. As the solution is zero, w is its own error, and can be watched. The iteration
multiplies it by a polynomial R(M⁻¹B), with R(0) = 1 and positive roots, so R(λ) ≥ 1 − λ |R'(0)|.
Once w has fallen to a tenth, so has its slowest mode, roughly. Then 0.1 ≥ 1 − λ |R'(0)|, and hence
1 / λ ≤ 1.1 |R'(0)|. We call |R'(0)| the *amplification*. A tenth is soon reached, so the witness
costs a fraction of the solve for x, which then runs until amplification · z is small. We test that
at each pixel, where it is an estimate and no proof. The amplification belongs to B alone, so a
gradient's solve can reuse it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import repeat
from fedjax._backend.primitive import call_with_backend
from fedjax._core.types import Index
from fedjax._solvers.convergence import Solution, Stopping
from fedjax._solvers.jacobi import JacobiSystem, PackedSystem

_WITNESS_GOAL = 0.1
# The goal for the largest error, over the root mean square of x. For a steady state, that is below
# the data's range. In a gradient's solve, x is the adjoint.
_ERROR_GOAL = 1e-3


class Witness(NamedTuple):
    """Both arrays have the channels on their first axis.

    Attributes:
        start: The vector w, shaped like b.
        amplification: A number for each channel: what the witness has shown, or 0 until it has run.
    """

    start: Array
    amplification: Array


def conjugate_gradients(
    system: JacobiSystem, b: Array, guess: Array, stopping: Stopping, witness: Witness | None
) -> tuple[Solution, Witness | None]:
    """Solve B x = b. It cannot be differentiated; `implicit.py` adds that.

    With a `witness`, the first axis counts channels, each of which is a system of its own. The
    witness comes back with its amplification, for the next solve with the same B.
    """
    # Solving for b / max|b| keeps the squares within range. For b = 0, all starts at its solution.
    axes = None if witness is None else tuple(range(1, b.ndim))
    size = jnp.max(jnp.abs(b), axes, keepdims=True)
    guess, scalar = jnp.where(size > 0, guess, jnp.zeros_like(b)), jnp.zeros_like(b, shape=())
    to_run = None
    if witness is not None:  # A start of zero costs one iteration, and shows nothing.
        is_needed = (size > 0) & (witness.amplification.reshape(size.shape) == 0)
        to_run = witness._replace(start=jnp.where(is_needed, witness.start, 0))
    size = jnp.where(size == 0, 1, size)
    solve = functools.partial(_solve, stopping=stopping)
    like = _Outcome(b, scalar, scalar, scalar if witness is None else witness.amplification)
    x, cycles, met, amplification = call_with_backend(
        solve, like, system, b / size, guess / size, to_run
    )
    if witness is not None:
        witness = witness._replace(amplification=jnp.where(met > 0, amplification, 0))
    # The reported residual is that of all channels together, so bring them back to one scale.
    weight = size / size.max()
    b, scaled = b / size.max(), weight * x
    # Behind weak links, a gradient's x is rightly huge. The test of its error vouches for it.
    residual, small = system.judge(
        b, scaled, system.operator(scaled) + b, stopping.tolerance, may_diverge=witness is None
    )
    return Solution(x * size, residual, small & (met > 0), cycles.astype(jnp.int32)), witness


class _Outcome(NamedTuple):
    """All are floating, like the arrays that stand for their types."""

    x: Array
    cycles: Array
    met: Array
    amplification: Array


class _State(NamedTuple):
    """The iteration's vectors, and its numbers: one of each for every independent system."""

    x: Array
    residual: Array
    direction: Array
    energy: Array  # ⟨r, z⟩ of the last iteration.
    squared_residual: Array
    # A mode with eigenvalue λ and first z = 1 has x = (1 − R(λ)) / λ, which tends to |R'(0)| as λ
    # falls to 0. Its z then stays 1. So the updates of `x` and `direction`, with z = 1, give these.
    slope: Array
    slope_direction: Array
    cycles: Array
    met: Array


class _Goal(NamedTuple):
    """When an iteration has converged: for the witness if `is_witness`, and otherwise for x."""

    tolerance: float
    is_witness: Array | bool = False
    amplification: Array | None = None  # None if only the residual counts.


def _solve(
    backend: Backend,
    system: JacobiSystem,
    b: Array,
    guess: Array,
    witness: Witness | None,
    *,
    stopping: Stopping,
) -> _Outcome:
    packed = system.for_backend(backend, stopping.steps)
    b, guess = packed.packing.pack(b), packed.packing.pack(guess)
    zero = jnp.zeros_like(b, shape=())
    if witness is None:
        end = _iterate(
            backend, packed, b, guess, zero, _Goal(stopping.tolerance), stopping.max_cycles
        )
        return _Outcome(packed.packing.unpack(end.x), end.cycles, end.met.astype(b.dtype), zero)

    w = packed.packing.pack(witness.start)

    # First the witness, and then x. As two turns of a loop, they share their compiled code.
    def solve_in_turn(last: _Outcome, turn: Index) -> _Outcome:
        is_witness = jnp.asarray(turn == 0)
        rhs, start = jnp.where(is_witness, 0, b), jnp.where(is_witness, w, guess)
        known = jnp.expand_dims(last.amplification, range(1, b.ndim))
        goal = _Goal(stopping.tolerance, is_witness, known)
        end = _iterate(backend, packed, rhs, start, last.cycles, goal, stopping.max_cycles)
        amplification = jnp.where(is_witness & (known == 0), end.slope, known).ravel()
        return _Outcome(end.x, end.cycles, last.met * end.met.astype(b.dtype), amplification)

    outcome = repeat(solve_in_turn, _Outcome(guess, zero, zero + 1, witness.amplification), 2)
    return outcome._replace(x=packed.packing.unpack(outcome.x))


def _iterate(
    backend: Backend,
    system: PackedSystem,
    b: Array,
    start: Array,
    cycles: Array,
    goal: _Goal,
    max_cycles: int,
) -> _State:
    """Iterate from `start` until `goal` is met, or the count `cycles` reaches `max_cycles`."""

    def total(x: Array) -> Array:
        """The sum over each independent system."""
        if goal.amplification is None:
            return backend.before_sum(x).sum()
        return backend.before_sum(x).sum(range(1, x.ndim), keepdims=True)

    eps = jnp.finfo(b.dtype).eps
    residual_goal = goal.tolerance**2 * total(b * b)

    def is_met(x: Array, z: Array | None, squared_residual: Array) -> Array:
        small_residual = (squared_residual <= residual_goal).all()
        if goal.amplification is None:
            return small_residual
        if z is None:
            return (squared_residual == 0).all() & ~goal.is_witness
        error = jnp.where(goal.is_witness, x, goal.amplification * z)
        return (small_residual | goal.is_witness) & is_small(error, x)

    def is_small(error: Array, x: Array) -> Array:
        root_mean_square = jnp.sqrt(total(x * x) * len(x) / jnp.asarray(x.size, x.dtype))
        allowed = jnp.where(goal.is_witness, _WITNESS_GOAL, _ERROR_GOAL * root_mean_square)
        # A sum of the excess is several times as fast as a maximum.
        return total(jnp.maximum(jnp.abs(error) - allowed, 0)).sum() == 0

    def confirmed(first: _State, last: _State) -> _State:
        """`last`, which has met the goal only if the rounding since `first` cannot have faked that.

        Moving x rounds the updated residual by a few ε times the move (we take 4), and that is
        amplified too. So behind very weak links, a further run from a fresh residual must leave x
        nearly as it is.
        """
        if goal.amplification is None:
            return last
        doubt = jnp.minimum(4 * eps * goal.amplification, 1) * (last.x - first.x)
        return last._replace(met=last.met & (goal.is_witness | is_small(doubt, last.x)))

    def unfinished(state: _State) -> Array:
        return ~state.met & (state.cycles < max_cycles) & jnp.isfinite(state.energy).all()

    def iteration(state: _State) -> _State:
        z = backend.materialize(system.precondition(state.residual))
        energy = total(state.residual * z)
        momentum = _ratio(energy, state.energy)
        direction = backend.materialize(z + momentum * state.direction)
        response = backend.materialize(system.operator(direction))  # The operator is −B.
        length = -_ratio(energy, total(direction * response))
        x = backend.materialize(state.x + length * direction)
        residual = backend.materialize(state.residual + length * response)
        slope_direction = 1 + momentum * state.slope_direction
        slope, squares = state.slope + length * slope_direction, total(residual * residual)
        met = is_met(x, z, squares)  # z is that of the iterate before, whose error was larger.
        return _State(
            x, residual, direction, energy, squares, slope, slope_direction, state.cycles + 1, met
        )

    def restart(x: Array, slope: Array, cycles: Array) -> _State:
        residual = system.operator(x) + b
        squares = total(residual * residual)
        zero, met = jnp.zeros_like(squares), is_met(x, None, squares)
        return _State(x, residual, jnp.zeros_like(x), zero, squares, slope, zero, cycles, met)

    def run_until_stale(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        """Iterate from a fresh residual, until it has fallen by `depth`.

        The updated residual drifts from the true one by ε times its first size, so we start with
        that depth. A fresh residual is no smaller than the rounding of x, though, and a goal may
        lie far below that. So each run goes deeper than the last.
        """
        last, depth = carry
        first = restart(last.x, last.slope, last.cycles)
        floor = depth**2 * first.squared_residual.sum()

        def goes_on(state: _State) -> Array:
            is_first = state.cycles == first.cycles
            return unfinished(state) & (is_first | (state.squared_residual.sum() > floor))

        last = confirmed(first, lax.while_loop(goes_on, iteration, first))
        return last, jnp.maximum(depth * eps**0.5, eps**2)

    first = restart(start, 0 * residual_goal, cycles), jnp.full_like(cycles, eps)
    end, _ = lax.while_loop(lambda carry: unfinished(carry[0]), run_until_stale, first)
    return end


def _ratio(a: Array, b: Array) -> Array:
    """a / b, or 0 for a system that has nothing left to solve."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))
