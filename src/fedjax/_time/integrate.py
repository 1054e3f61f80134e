"""The one loop over cycles, for any scheme, equation and device."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend, scan
from fedjax._backend.call import call_with_backend, replayed
from fedjax._core.types import Index
from fedjax._equation.closure import closures_in
from fedjax._equation.equation import Equation, LinearEquation, Refreshed
from fedjax._time.checkpoint import recomputed, segment_count, segments
from fedjax._time.plan import Schedule

Parameters = tuple[Equation, Array, Schedule]


def integrate(equation: Equation, u: Array, time: Array, schedule: Schedule) -> Array:
    """Advance `u` by `time`, which broadcasts against it and which `schedule` must reach."""
    parameters = equation, time, schedule
    if schedule.derivative == "plain" or any(c.has_effects for c in closures_in(equation)):
        return call_with_backend(advance, u, u, parameters)
    if schedule.has_shortcut:
        memo = []
    elif schedule.cycles > 1:
        memo = [(segment_count(schedule.cycles), *u.shape)]
    else:
        memo = [] if schedule.table.reversal is None else [u.shape] * 2
    return replayed(advance, _record, _replay, memo)(u, parameters)


class _Run:
    """An equation as it lies on its device, from the first cycle to the last."""

    def __init__(self, backend: Backend, parameters: Parameters) -> None:
        equation, time, self.schedule = parameters
        self.backend, (self.equation, packing) = backend, equation.for_backend(backend)
        self.pack, self.unpack, self.time = packing.pack, packing.unpack, packing.pack(time)
        if isinstance(self.equation, LinearEquation):
            self.equation = self.equation.over(self.time)

    def system(self, u: Array) -> LinearEquation:
        """What the cycle from `u` integrates."""
        if isinstance(self.equation, LinearEquation):
            return self.equation
        if self.schedule.table.refreshes:
            return LinearEquation(Refreshed(self.equation, self.time))
        return self.equation.system(u).over(self.time)

    def cycle(self, u: Array, number: Index) -> Array:
        scheme, idle = self.schedule.cycle(number)
        return scheme.run(self.backend, self.system(u), u, idle)

    def lean_cycle(self, u: Array, number: Index, last: PyTree = ()) -> Array:
        scheme, idle = self.schedule.cycle(number)
        return scheme.lean(self.backend, self.system(u), u, idle, last)


def advance(backend: Backend, u: Array, parameters: Parameters) -> Array:
    run = _Run(backend, parameters)
    return run.unpack(scan(run.cycle, run.pack(u), run.schedule.cycles))


def _record(backend: Backend, u: Array, parameters: Parameters) -> tuple[Array, list[Array]]:
    """`advance`, and the state before each segment. A lone long cycle leaves its last instead."""
    if parameters[2].has_shortcut:
        return advance(backend, u, parameters), []
    run = _Run(backend, parameters)
    u, (segment, count) = run.pack(u), segments(run.cycle, run.schedule.cycles)
    if count > 1:
        u, starts = lax.scan(lambda u, n: (segment(u, n), run.unpack(u)), u, jnp.arange(count))
        return run.unpack(u), [starts]
    scheme, idle = run.schedule.cycle(0)
    if scheme.reversal is None:
        return run.unpack(run.cycle(u, 0)), []
    u, last = scheme.reversal.sweep(backend, run.system(u), u, idle)
    return run.unpack(u), [*map(run.unpack, last)]


def _replay(backend: Backend, memo: list[Array], u: Array, parameters: Parameters) -> Array:
    """`advance` for a gradient. It reads its states from `memo`, so its own are never computed."""
    run = _Run(backend, parameters)
    u, (segment, count) = run.pack(u), segments(run.lean_cycle, run.schedule.cycles)
    if count == 1 or run.schedule.has_shortcut:
        return run.unpack(run.lean_cycle(u, -1, tuple(map(run.pack, memo))))

    @recomputed
    def resume(u: Array, number: Index) -> Array:
        start = backend.materialize(lax.dynamic_index_in_dim(memo[0], number, keepdims=False))
        return segment(_known(u, run.pack(start)), number)

    return run.unpack(scan(resume, u, count))


@jax.custom_vjp
def _known(u: Array, value: Array) -> Array:
    """`u`, which is known to equal `value`."""
    return value


_known.defvjp(lambda u, value: (value, None), lambda _, cotangent: (cotangent, None))
