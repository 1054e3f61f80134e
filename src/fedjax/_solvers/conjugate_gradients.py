"""Fast Jacobi cycles, each combined with the last by conjugate gradients.

Plain cycles of n steps need about κ/n² repeats for condition number κ; these, √κ/n.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend
from fedjax._backend.call import call_with_backend
from fedjax._core.arrays import sum_of
from fedjax._core.types import Function, Numbers
from fedjax._equation.equation import LinearEquation
from fedjax._equation.operator import Operator
from fedjax._time.fed import Fed
from fedjax._time.step_sizes import cycle_time

# Just under the limit, so that the highest frequency is damped as well.
_SAFETY = 0.98
# A witness starts near 1. An error that starts within the data's range ends within ten times this.
_WITNESS_GOAL = 1e-4


class Solution(NamedTuple):
    """The outcome of an iterative solve.

    Attributes:
        value: The last iterate.
        residual: ‖b − B x‖ / ‖b‖ for that iterate, recomputed from the equation.
        converged: Whether the residual met the tolerance, or fell as far as rounding allows. For
            `inpaint`, also that the value is right to within 1e-3 of the data's range.
        cycles: The number of cycles that ran.
    """

    value: Array
    residual: Array
    converged: Array
    cycles: Array


class Stopping(NamedTuple):
    """The length of a cycle, and when to stop."""

    steps: int
    tolerance: float
    max_cycles: int


class Jacobi(NamedTuple):
    """B = −operator, a positive `diagonal` D like B's, and a bound on ρ(D⁻¹B).

    A small residual can hide a large error. A `witness` is an error of known size, which goes
    through the same iteration and must die out too.
    """

    operator: Operator
    diagonal: Array
    radius: Numbers
    witness: Array | None = None

    def for_backend(self, backend: Backend, steps: int) -> tuple[Operator, Function, PyTree]:
        """The operator on `device`, a cycle's change for a residual, and the storage."""
        operator, packing = self.operator.for_backend(backend)
        time = _SAFETY * 2 / self.radius * float(cycle_time(steps, tau_max=1))
        scale = packing.pack(jnp.sqrt(time / self.diagonal))
        scaled = operator.congruent(scale).materialize()
        scheme = jax.tree.map(lambda column: jnp.asarray(column, scale.dtype), Fed.of(steps, 1.0))

        def change(residual: Array) -> Array:
            system = LinearEquation(scaled, backend.materialize(scale * residual))
            return scale * scheme.run(backend, system, jnp.zeros_like(residual), 0)

        return operator, change, packing

    def cycle(self, steps: int, residual: Array) -> Array:
        """The change that one cycle makes."""

        def run(backend: Backend, jacobi: Jacobi, residual: Array) -> Array:
            _, change, packing = jacobi.for_backend(backend, steps)
            return packing.unpack(change(packing.pack(residual)))

        return call_with_backend(run, residual, self, residual)


def conjugate_cycles(jacobi: Jacobi, b: Array, guess: Array, stopping: Stopping) -> Solution:
    """Solve B x = b, with no regard for derivatives."""
    # Solving for b/max|b| keeps the squares below within range.
    size = jnp.max(jnp.abs(b))
    witnesses = [] if jacobi.witness is None else [jnp.where(size > 0, jacobi.witness, 0)]
    guess = jnp.where(size > 0, guess, 0) + jnp.zeros_like(b)
    size = jnp.where(size == 0, 1, size)
    b, starts = b / size, [guess / size, *witnesses]
    x, (cycles, met) = call_with_backend(
        functools.partial(_iterate, stopping), (b, (size, size)), jacobi, b, starts
    )
    relative, small = judge(jacobi, b, x, jacobi.operator(x) + b, stopping.tolerance)
    return Solution(x * size, relative, small & (met > 0), cycles.astype(jnp.int32))


class _State(NamedTuple):
    """Lists hold an array for x, and one for each witness. They share their step lengths."""

    values: list[Array]
    residuals: list[Array]
    directions: list[Array]
    energy: Array
    cycles: Array


def _iterate(
    stopping: Stopping, backend: Backend, jacobi: Jacobi, b: Array, starts: list[Array]
) -> PyTree:
    operator, precondition, packing = jacobi.for_backend(backend, stopping.steps)
    b, starts = jax.tree.map(packing.pack, (b, starts))
    goal, one = stopping.tolerance**2 * _dot([b], [b]), jnp.ones_like(b, shape=())

    def is_met(state: _State) -> Array:
        met = _dot(state.residuals[:1], state.residuals[:1]) <= goal
        for witness in state.values[1:]:
            met &= jnp.abs(witness).max() <= _WITNESS_GOAL
        return met

    def unfinished(state: _State) -> Array:
        return ~is_met(state) & (state.cycles < stopping.max_cycles) & jnp.isfinite(state.energy)

    def cycle(state: _State) -> _State:
        changes = backend.materialize([precondition(residual) for residual in state.residuals])
        energy = _dot(state.residuals, changes)
        directions = backend.materialize(_moved(changes, energy / state.energy, state.directions))
        responses = backend.materialize([operator(direction) for direction in directions])
        length = -energy / _dot(directions, responses)
        values = _moved(state.values, length, directions)
        residuals = _moved(state.residuals, length, responses)
        return _State(values, residuals, directions, energy, state.cycles + 1)

    def restarted(values: list[Array], cycles: Array) -> _State:
        residuals = [operator(values[0]) + b, *map(operator, values[1:])]
        return _State(values, residuals, [*map(jnp.zeros_like, values)], one, cycles)

    def run(state: _State) -> _State:
        """Until the updated residual is lost in the rounding of the first, and must be renewed."""
        state = restarted(state.values, state.cycles)
        floor = jnp.finfo(b.dtype).eps ** 2 * _dot(state.residuals, state.residuals)
        limit = state.cycles + 1

        def goes_on(state: _State) -> Array:
            fresh = (state.cycles < limit) | (_dot(state.residuals, state.residuals) > floor)
            return unfinished(state) & fresh

        return lax.while_loop(goes_on, cycle, state)

    last = lax.while_loop(unfinished, run, restarted(starts, 0 * one))
    return packing.unpack(last.values[0]), (last.cycles, is_met(last).astype(b.dtype))


def _moved(arrays: list[Array], factor: Array, others: list[Array]) -> list[Array]:
    return [x + factor * y for x, y in zip(arrays, others, strict=True)]


def _dot(arrays: list[Array], others: list[Array]) -> Array:
    return sum_of([jnp.sum(x * y) for x, y in zip(arrays, others, strict=True)])


def judge(
    jacobi: Jacobi, b: Array, x: Array, residual: Array, tolerance: Numbers
) -> tuple[Array, Array]:
    """The relative residual, and whether it is as small as asked for or as possible."""
    error, size = norm(residual), norm(b)
    rounding = 4 * jnp.finfo(x.dtype).eps * jacobi.radius * norm(jacobi.diagonal * x)
    relative = error / jnp.where(size > 0, size, 1)
    # A diverged x is huge, and so is its rounding: that excuses no residual near ‖b‖.
    small = error <= tolerance * size + rounding
    return relative, small & (relative < jnp.maximum(tolerance, 0.1))


def norm(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x))
