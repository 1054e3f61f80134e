"""The one loop over cycles, for any scheme, equation and backend, and its gradient.

    value       `_forward`
    gradient    `_forward_with_residuals`, and then the VJP of `_recompute`

The gradient saves memory on two levels. Here, it stores only a few states between cycles. Within a
cycle, the scheme's `run_for_gradient` decides; see `reversal.py` for one that stores just two
iterates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.derivatives import call_with_residuals
from fedjax._backend.loop import repeat
from fedjax._backend.primitive import call_with_backend
from fedjax._backend.substitutes import call_with_substitute
from fedjax._core.types import Index
from fedjax._equation.closure import closures_in
from fedjax._equation.effects import warn_if_differentiated
from fedjax._equation.equation import Dynamics, Equation, LinearEquation, Rescaled
from fedjax._equation.offset import without_cotangent_offset
from fedjax._time.checkpoint import by_segments, checkpointed, segment_count
from fedjax._time.plan import Plan
from fedjax._time.scheme import Pair


class Run(NamedTuple):
    """All that `integrate` is given, but for the state."""

    dynamics: Dynamics
    time: Array
    plan: Plan
    offset: Array | None  # The dynamics are those of the state minus this.


class Residuals(NamedTuple):
    """The states from which the backward pass starts: unpacked, and without the offset.

    At most one field is set.

    Attributes:
        checkpoints: With several cycles, the states between their segments; see `checkpoint.py`.
        last: With one cycle that runs backwards, its last two iterates.
    """

    checkpoints: Array | None = None
    last: Pair | None = None


def integrate(dynamics: Dynamics, u: Array, time: Array, plan: Plan) -> Array:
    """The state that `u` reaches after `time`.

    `time` broadcasts against `u`, and must not exceed the time for which `plan` was made.
    """
    dynamics, offset = dynamics.without_offset(u)
    run = Run(dynamics, time, plan, offset)
    if plan.for_derivatives is None:
        return _integrate(u, run)

    def by_other_plan(u: Array, run: Run) -> Array:
        return _integrate(u, run._replace(plan=run.plan.for_derivatives or run.plan))

    return call_with_substitute(_integrate, by_other_plan, u, run)


def _integrate(u: Array, run: Run) -> Array:
    dynamics, plan = run.dynamics, run.plan
    # Our gradient would hide a callback or a named axis in a user's function from JAX.
    if plan.derivative == "plain" or any(closure.has_effects for closure in closures_in(dynamics)):
        result = call_with_backend(_forward, u, u, run)
        return result if plan.derivative == "plain" else warn_if_differentiated(result, dynamics)
    return call_with_residuals(
        _forward,
        u,
        run,
        forward=_forward_with_residuals,
        recompute=_recompute,
        residuals_like=_residuals_like,
    )


class _Cycles:
    """The cycles of a run on one backend. Its methods take and return packed states."""

    def __init__(self, backend: Backend, run: Run) -> None:
        self.backend, self.plan, self.offset = backend, run.plan, run.offset
        self.equation, packing = run.dynamics.for_backend(backend)
        self.pack, self.unpack = packing.pack, packing.unpack
        self.time = packing.pack(run.time)
        if isinstance(self.equation, LinearEquation):  # Scale it once, and not in every cycle.
            self.equation = self.equation.scaled(self.time)

    def enter(self, u: Array) -> Array:
        """The caller's state as the loop holds it: without its offset, and packed."""
        return self.pack(u if self.offset is None else u - self.offset)

    def leave(self, u: Array) -> Array:
        return self.unpack(u) if self.offset is None else self.unpack(u) + self.offset

    def equation_at(self, u: Array) -> Equation:
        """What the cycle that starts from `u` integrates, scaled to unit time."""
        if isinstance(self.equation, LinearEquation):
            return self.equation
        if self.plan.schemes.rebuilds_operator:
            return Rescaled(self.equation, self.time)
        return self.equation.frozen_and_scaled(u, self.time)

    def run(self, u: Array, number: Index) -> Array:
        """`u` after the cycle of that number."""
        scheme, padding = self.plan.cycle(number)
        return scheme.run(self.backend, self.equation_at(u), u, padding)

    def run_for_gradient(self, u: Array, number: Index, last: Pair | None = None) -> Array:
        scheme, padding = self.plan.cycle(number)
        return scheme.run_for_gradient(self.backend, self.equation_at(u), u, padding, last)


def _forward(backend: Backend, u: Array, run: Run) -> Array:
    """Pack the state, take it through all cycles, and unpack it."""
    cycles = _Cycles(backend, run)
    return cycles.leave(repeat(cycles.run, cycles.enter(u), run.plan.cycles))


def _residuals_like(u: Array, run: Run) -> Residuals:
    """Which residuals the gradient stores, as arrays of their shapes."""
    plan = run.plan
    if plan.cycles > 1:
        between_segments = segment_count(plan.cycles) - 1
        return Residuals(checkpoints=jnp.zeros_like(u, shape=(between_segments, *u.shape)))
    return Residuals(last=Pair(u, u)) if plan.schemes.is_reversed else Residuals()


def _forward_with_residuals(backend: Backend, u: Array, run: Run) -> tuple[Array, Residuals]:
    """The forward pass of a gradient: the result, and the states for the backward pass."""
    wanted = _residuals_like(u, run)
    if wanted.checkpoints is None and wanted.last is None:
        return _forward(backend, u, run), Residuals()

    cycles = _Cycles(backend, run)
    u = cycles.enter(u)
    if wanted.last is not None:
        scheme, padding = run.plan.cycle(0)
        u, last = scheme.sweep(backend, cycles.equation_at(u), u, padding)
        return cycles.leave(u), Residuals(last=jax.tree.map(cycles.unpack, last))

    assert wanted.checkpoints is not None
    segment = by_segments(cycles.run, run.plan.cycles)

    def save_and_run(carry: tuple[Array, Array], number: Index) -> tuple[Array, Array]:
        u, checkpoints = carry
        # The first segment needs no checkpoint. It writes to the place of the second, which then
        # overwrites it. So every write is within bounds, as `checkify.index_checks` demands.
        place = jnp.maximum(number - 1, 0)
        checkpoints = lax.dynamic_update_index_in_dim(checkpoints, cycles.unpack(u), place, 0)
        # With the write done first, the segment may overwrite u, and need not copy it.
        u, checkpoints = backend.materialize((u, checkpoints))
        return segment(u, number), checkpoints

    u, checkpoints = repeat(save_and_run, (u, wanted.checkpoints), segment_count(run.plan.cycles))
    return cycles.leave(u), Residuals(checkpoints=checkpoints)


def _recompute(backend: Backend, u: Array, run: Run, residuals: Residuals) -> Array:
    """`_forward` once more, in the form whose VJP is the backward pass.

    A VJP begins by running its function. But here each state is taken from the residuals, and
    nobody reads the result, so that run is dead code, and only the way back is left.
    """
    cycles = _Cycles(backend, run)
    end = cycles.leave(_recompute_cycles(cycles, cycles.enter(u), residuals))
    law = run.dynamics.conservation()
    return end if law is None else without_cotangent_offset(end, u, run.time, law)


def _recompute_cycles(cycles: _Cycles, u: Array, residuals: Residuals) -> Array:
    plan, checkpoints = cycles.plan, residuals.checkpoints
    if checkpoints is None:
        last = jax.tree.map(cycles.pack, residuals.last)
        return cycles.run_for_gradient(u, 0, last)

    segment = by_segments(cycles.run_for_gradient, plan.cycles)
    first = lax.stop_gradient(cycles.unpack(u))  # The first segment needs no checkpoint.

    @checkpointed
    def segment_from_checkpoint(u: Array, number: Index) -> Array:
        later = lax.dynamic_index_in_dim(checkpoints, jnp.maximum(number - 1, 0), keepdims=False)
        saved = jnp.where(number == 0, first, later)
        return segment(_with_saved_value(u, cycles.pack(saved)), number)

    return repeat(segment_from_checkpoint, u, segment_count(plan.cycles))


@jax.custom_vjp
def _with_saved_value(u: Array, saved: Array) -> Array:
    """`u`, which equals `saved`. The value is read from `saved`, and the cotangent goes to `u`."""
    return saved


_with_saved_value.defvjp(lambda u, saved: (saved, None), lambda _, cotangent: (cotangent, None))
