"""The entry to the loop of `march.py`, with a gradient that keeps only √(2 · steps) states.

The backward pass takes the steps from last to first. For each, it recomputes the stages from the
state before the step, and pulls the cotangent back through them. Where a step ends at a reading,
that reading's cotangent joins in.

Those states come from a stack of K places. The steps are cut into segments of K, K − 1, … 1 steps,
and segment i uses the places from i upwards. For K = 3, the steps 0 to 5 use the places

    0 1 2 | 1 2 | 2

So each segment overwrites all of the one before, except for its first state. From that state, the
backward pass recomputes the rest of the segment when it gets there. K places thus serve
K (K + 1) / 2 steps, for one more forward pass. A short run of small states keeps them all instead.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.derivatives import call_with_residuals
from fedjax._backend.loop import repeat
from fedjax._backend.primitive import call_with_backend
from fedjax._core.pytree import partition, pytree, static
from fedjax._core.types import Index
from fedjax._equation.closure import closures_in
from fedjax._equation.effects import warn_if_differentiated
from fedjax._equation.equation import Dynamics
from fedjax._time.march import March, Outcome, PackedMarch, outcome_like, run_march
from fedjax._time.options import Derivative
from fedjax._time.schemes.rkl2_adjoint import StoredCycle
from fedjax._time.timetable import Timetable


def march(
    dynamics: Dynamics,
    u: Array,
    timetable: Timetable,
    observe: Callable[[Array], list[Array]],
    derivative: Derivative,
) -> Outcome:
    """Take `u` through the steps of `timetable`. `March` explains the arguments."""
    run = March(*dynamics.without_offset(u), timetable, observe)
    # Our gradient would hide a callback or a named axis in a user's function from JAX.
    if derivative == "plain" or any(closure.has_effects for closure in closures_in(run)):
        outcome = call_with_backend(_outcome, outcome_like(u, run), u, run)
        if derivative == "plain":
            return outcome
        return outcome._replace(readings=[warn_if_differentiated(x, run) for x in outcome.readings])
    return call_with_residuals(
        _outcome,
        u,
        run,
        forward=_outcome_and_stack,
        recompute=_with_backward_pass,
        residuals_like=_empty_stack,
        result_like=outcome_like,
    )


def _outcome(backend: Backend, u: Array, run: March) -> Outcome:
    return run_march(backend, u, run, None, lambda *_: None)[0]


def _empty_stack(u: Array, run: March) -> Array:
    return jnp.zeros_like(u, shape=(run.timetable.stored_states, *u.shape))


def _outcome_and_stack(backend: Backend, u: Array, run: March) -> tuple[Outcome, Array]:
    places = jnp.asarray(_Places.of(run.timetable).place)

    def save(stack: Array, u: Array, number: Index) -> Array:
        return lax.dynamic_update_index_in_dim(stack, u, places[number], 0)

    return run_march(backend, u, run, _empty_stack(u, run), save)


class _Places(NamedTuple):
    """Where the stack holds the state before each step.

    Attributes:
        to_recompute: How many steps the backward pass must take again to restore that state. It
            enters a segment at its last step, and there recomputes the whole segment. Elsewhere
            this is 0.
    """

    place: np.ndarray
    to_recompute: np.ndarray

    @classmethod
    def of(cls, timetable: Timetable) -> "_Places":
        size, steps = timetable.stored_states, timetable.length
        # Each of the K segments gets one step. Segment i has room for K − 1 − i more, and the
        # remaining steps fill that room from the first segment on.
        room = np.arange(size - 1, -1, -1)
        lengths = 1 + np.diff(np.minimum(np.cumsum(room), steps - size), prepend=0)
        segment = np.repeat(np.arange(size), lengths)
        position = np.arange(steps) - (np.cumsum(lengths) - lengths)[segment]
        is_last = position == lengths[segment] - 1
        return cls((segment + position).astype(np.int32), (position * is_last).astype(np.int32))


@pytree
class _Residuals:
    packed: PackedMarch
    stack: Array
    perturbed: tuple[bool, ...] = static()  # For each leaf of `packed`: is it differentiated?


def _with_backward_pass(backend: Backend, u: Array, run: March, stack: Array) -> Outcome:
    """A function whose VJP is the backward pass. Nobody reads its value, so that is left blank.

    JAX's own autodiff takes the cotangents of the packed equation on to the user's arrays.
    """
    _, blank_readings, zero = outcome_like(u, run)

    @jax.custom_vjp
    def loop(packed: PackedMarch, u: Array, stack: Array) -> tuple[Array, list[Array]]:
        return u, blank_readings

    def forward(*arguments: object) -> tuple[tuple[Array, list[Array]], _Residuals]:
        # With `symbolic_zeros`, each leaf arrives wrapped, and says whether it is differentiated.
        perturbed = tuple(leaf.perturbed for leaf in jax.tree.leaves(arguments[0]))
        packed, u, stack = jax.tree.map(lambda leaf: leaf.value, arguments)
        return (u, blank_readings), _Residuals(packed, stack, perturbed)

    def backward(
        residuals: _Residuals, cotangents: tuple[Array, list[Array]]
    ) -> tuple[PackedMarch, Array, None]:
        u_bar, theta_bar = _run_backwards(residuals, *cotangents)
        in_order = iter(theta_bar)
        leaves = [next(in_order) if flag else None for flag in residuals.perturbed]
        return jax.tree.unflatten(jax.tree.structure(residuals.packed), leaves), u_bar, None

    loop.defvjp(forward, backward, symbolic_zeros=True)
    # With a checkpoint, what the model works out on the way need not be kept during the loop.
    packed = jax.checkpoint(functools.partial(PackedMarch.of, backend))(run)
    end, readings = loop(packed, packed.enter(u), stack)
    return Outcome(packed.leave(end), readings, zero)


class _Backward(NamedTuple):
    """What one step of the backward pass hands to the step before it."""

    u_bar: Array
    theta_bar: list[Array]  # θ are the leaves of the `PackedMarch` that are differentiated.
    stages: Array  # Only a buffer, which all steps share.
    stack: Array


def _run_backwards(
    residuals: _Residuals, end_bar: Array, readings_bar: list[Array]
) -> tuple[Array, list[Array]]:
    """The cotangents of the first state and of θ."""
    packed = residuals.packed
    backend, timetable, packing = packed.backend, packed.timetable, packed.packing
    theta, packed_with = partition(packed, residuals.perturbed)
    places = jax.tree.map(jnp.asarray, _Places.of(timetable))

    def load(stack: Array, number: Index) -> Array:
        state = lax.dynamic_index_in_dim(stack, places.place[number], keepdims=False)
        return backend.materialize(packing.pack_in_step(state))

    def recompute(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        u, stack = carry
        u = backend.materialize(packed.take_step(u, number))
        place = places.place[number + 1]
        return u, lax.dynamic_update_index_in_dim(stack, packing.unpack(u), place, 0)

    def undo_step(carry: _Backward, iteration: Index) -> _Backward:
        number = timetable.length - 1 - iteration
        first, stack = number - places.to_recompute[number], carry.stack
        u = load(stack, first)
        if timetable.stored_states < timetable.length:
            u, stack = lax.fori_loop(first, number, recompute, (u, stack))

        step, scheme, padding = timetable.step(number)
        cycle = StoredCycle(
            backend, scheme, padding, lambda x: packed_with(x).equation_of(number), theta, u
        )
        end, stages = cycle.run(carry.stages)

        def add_reading(bars: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            _, pullback = jax.vjp(lambda theta, u: packed_with(theta).reading(u), theta, end)
            return jax.tree.map(jnp.add, bars, pullback([x[step.slot] for x in readings_bar]))

        bars = carry.theta_bar, carry.u_bar
        theta_bar, u_bar = lax.cond(step.is_reading, add_reading, lambda bars: bars, bars)
        return _Backward(*cycle.pull_back(stages, u_bar, theta_bar), stages, stack)

    stages = jnp.broadcast_to(load(residuals.stack, 0), (timetable.schemes.steps, *end_bar.shape))
    start = _Backward(end_bar, [jnp.zeros_like(x) for x in theta], stages, residuals.stack)
    end = repeat(undo_step, start, timetable.length)
    return end.u_bar, end.theta_bar
