"""The entry to the loop of `simulate`. Its derivatives hold the steps that it chose fixed."""

import jax
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import PORTABLE, TRANSPOSABLE, Backend
from fedjax._backend.sharding import match_varying_axes
from fedjax._backend.taped import call_with_tape
from fedjax._equation.closure import closures_in
from fedjax._time.controlled.refinement import refine
from fedjax._time.controlled.replay import replay, replay_for_gradient
from fedjax._time.controlled.tape import Tape
from fedjax._time.controlled.task import Report, Result, Task


def solve(u: Array, task: Task) -> tuple[Result, Report]:
    """Take `u` through the intervals of `task`."""
    if any(closure.has_effects for closure in closures_in(task)):
        return _solve_in_plain_jax(*match_varying_axes((u, task)))
    return call_with_tape(
        _run,
        u,
        task,
        record=_record,
        replay=replay,
        replay_for_gradient=replay_for_gradient,
        results_like=_results_like,
    )


def _run(backend: Backend, u: Array, task: Task) -> tuple[Result, Report]:
    return refine(backend, u, task, None)[:2]


def _record(backend: Backend, u: Array, task: Task) -> tuple[Result, Report, Tape]:
    result, report, tape = refine(backend, u, task, Tape.blank(u, task))
    assert tape is not None
    return result, report, tape


def _results_like(u: Array, task: Task) -> tuple[Result, Report, Tape]:
    return Result(u, task.blank_readings(u)), Report.blank(u), Tape.blank(u, task)


def _solve_in_plain_jax(u: Array, task: Task) -> tuple[Result, Report]:
    """Our primitive would hide a callback or a named axis in a user's function from JAX."""
    if not task.room.steps:  # Nothing is traced, so there will be no derivative.
        return _run(PORTABLE, u, task)
    constants = jax.tree.map(
        lambda x: x if isinstance(x, jax.Ref) else lax.stop_gradient(x), (u, task)
    )
    result, report, tape = _record(PORTABLE, *constants)
    again = replay(TRANSPOSABLE, u, task, tape)
    return jax.tree.map(lambda x, y: x + (y - lax.stop_gradient(y)), result, again), report
