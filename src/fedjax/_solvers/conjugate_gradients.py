"""Conjugate gradients for B x = b, with Fast Jacobi cycles as the preconditioner.

For condition number κ, plain cycles of n steps must be repeated about κ/n² times; these, √κ/n
times.

**The witness.** A small residual can hide a large error, such as a wrong level in a region that
only weak links reach. So the caller may give a second start w, of size about 1, for the system B w
= 0. Its solution is zero, so w is its own error, and can be read off. Both systems go through the
iteration as one, with the same step lengths. Their errors are therefore multiplied by the same
polynomial in B: once w has died out, so has the error in x, in every mode that w contained.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.primitive import call_with_backend
from fedjax._core.arrays import sum_of
from fedjax._solvers.convergence import Solution, Stopping
from fedjax._solvers.jacobi import JacobiSystem

# An error in x that starts within the data's range ends within ten times this.
_WITNESS_GOAL = 1e-4


def conjugate_gradients(
    system: JacobiSystem, b: Array, guess: Array, stopping: Stopping, witness: Array | None
) -> Solution:
    """Solve B x = b. It cannot be differentiated; `implicit.py` adds that."""
    # Solving for b / max|b| keeps the squares within range. For b = 0, all starts at its solution.
    size = jnp.max(jnp.abs(b))
    witnesses = [] if witness is None else [jnp.where(size > 0, witness, 0)]
    guess = jnp.where(size > 0, guess, 0) + jnp.zeros_like(b)
    size = jnp.where(size == 0, 1, size)
    b, starts = b / size, [guess / size, *witnesses]
    iterate = functools.partial(_iterate, stopping=stopping)
    x, cycles, met = call_with_backend(iterate, _Outcome(b, size, size), system, b, starts)
    # Behind weak links, a gradient's x is rightly huge. A witness that has died out vouches for it.
    residual, small = system.judge(
        b, x, system.operator(x) + b, stopping.tolerance, may_diverge=witness is None
    )
    return Solution(x * size, residual, small & (met > 0), cycles.astype(jnp.int32))


class _Outcome(NamedTuple):
    """All three are floating, like the arrays that stand for their types."""

    x: Array
    cycles: Array
    met: Array


class _State(NamedTuple):
    """Each list holds an array for x, and then one for the witness if there is one."""

    values: list[Array]
    residuals: list[Array]
    directions: list[Array]
    energy: Array  # ⟨residual, preconditioned residual⟩ of the last iteration.
    cycles: Array


def _iterate(
    backend: Backend, system: JacobiSystem, b: Array, starts: list[Array], *, stopping: Stopping
) -> _Outcome:
    operator, precondition, packing = system.for_backend(backend, stopping.steps)
    b, starts = jax.tree.map(packing.pack, (b, starts))
    goal, one = stopping.tolerance**2 * _dot([b], [b]), jnp.ones_like(b, shape=())

    def is_met(state: _State) -> Array:
        met = _dot(state.residuals[:1], state.residuals[:1]) <= goal
        for witness in state.values[1:]:
            met &= jnp.abs(witness).max() <= _WITNESS_GOAL
        return met

    def unfinished(state: _State) -> Array:
        return ~is_met(state) & (state.cycles < stopping.max_cycles) & jnp.isfinite(state.energy)

    def iteration(state: _State) -> _State:
        changes = backend.materialize([precondition(residual) for residual in state.residuals])
        energy = _dot(state.residuals, changes)
        directions = backend.materialize(_add(changes, energy / state.energy, state.directions))
        responses = backend.materialize([operator(direction) for direction in directions])
        length = -energy / _dot(directions, responses)  # The operator is −B.
        values = _add(state.values, length, directions)
        residuals = _add(state.residuals, length, responses)
        return _State(values, residuals, directions, energy, state.cycles + 1)

    def restart(values: list[Array], cycles: Array) -> _State:
        x, *witnesses = values
        residuals = [operator(x) + b, *map(operator, witnesses)]
        return _State(values, residuals, [*map(jnp.zeros_like, values)], one, cycles)

    def run_until_stale(state: _State) -> _State:
        """Iterate until a fresh residual has fallen by ε, and so is lost in its own rounding."""
        start = restart(state.values, state.cycles)
        floor = jnp.finfo(b.dtype).eps ** 2 * _dot(start.residuals, start.residuals)

        def goes_on(state: _State) -> Array:
            is_first = state.cycles < start.cycles + 1
            return unfinished(state) & (is_first | (_dot(state.residuals, state.residuals) > floor))

        return lax.while_loop(goes_on, iteration, start)

    last = lax.while_loop(unfinished, run_until_stale, restart(starts, 0 * one))
    return _Outcome(packing.unpack(last.values[0]), last.cycles, is_met(last).astype(b.dtype))


def _add(xs: list[Array], factor: Array, ys: list[Array]) -> list[Array]:
    return [x + factor * y for x, y in zip(xs, ys, strict=True)]


def _dot(xs: list[Array], ys: list[Array]) -> Array:
    return sum_of([jnp.sum(x * y) for x, y in zip(xs, ys, strict=True)])
