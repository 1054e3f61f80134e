"""u' = A u for any symmetric negative semidefinite operator."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._base import checks
from fedjax._base.types import Tree
from fedjax._device.call import transposable
from fedjax._device.sharding import automatic
from fedjax._equation import guards
from fedjax._equation.equation import Flow, System
from fedjax._filters.bounds import Bounded, time_of
from fedjax._filters.operators import as_operator, concrete_diagonal
from fedjax._space.graph import GraphLaplacian, graph_is_sound
from fedjax._time.integrate import integrate
from fedjax._time.plan import Derivative, Method, Plan, Schedule, Stepping
from fedjax._time.schedule import Kernel

# No stable cycle raises the norm. This leaves room for rounding and for FSI's overshoot.
_MAX_GROWTH = 1.01
_SEVERAL_TIMES = "The channels are the last axis of u, if it has two or more."
_UNSTABLE = (
    "The evolution is unstable. The operator must be symmetric and negative semidefinite, "
    "with tau_max at most 2 / ρ(A), and any traced edges and weights must keep their bounds."
)


def evolve(
    operator: Any,
    u: ArrayLike,
    time: ArrayLike,
    *,
    tau_max: float | None = None,
    cycles: int = 5,
    kernel: Kernel = "box",
    method: Method = "fed",
    max_time: float | None = None,
    derivative: Derivative = "reversed",
) -> Array:
    """Solve u' = A u up to `time`, for a symmetric negative semidefinite A.

    A result whose norm has grown proves A or `tau_max` wrong. It raises an error, or becomes
    NaN under a transformation.

    Args:
        operator: A: a dense matrix, a SciPy or JAX sparse one, a `GraphLaplacian`, a linear
            function v -> A v, or a `Nonlinear`. All but functions act on the first axis of `u`.
        u: The initial state.
        time: A number, or one for each channel on the last axis of `u`. A must not mix
            channels that have different times.
        tau_max: The longest stable explicit step, 2 / ρ(A). Gershgorin's bound supplies it for
            a graph and for a concrete matrix.
        cycles: As for `diffuse`.
        kernel: As for `diffuse`.
        method: As for `diffuse`.
        max_time: A static bound on the time, needed when that is traced.
        derivative: As for `diffuse`.

    Examples:
        >>> fedjax.evolve([[-1, 1], [1, -1]], [1, 0], 10.0).round(2)
        Array([0.5, 0.5], dtype=float32)
    """
    u = checks.float_array("u", u)
    checks.require_finite("u", u, "Replace those values; only diffuse takes a valid= mask.")
    duration = time_of(
        checks.real_array("time", time), None, max_time, _channels(u), _SEVERAL_TIMES
    )
    operator, radius = as_operator("operator", operator, u.astype(checks.working_dtype(u.dtype)))
    tau_max = _step_limit(tau_max, radius, concrete_diagonal(operator))
    plan = Stepping(cycles, kernel, method, derivative).plan(
        duration.bound, tau_max, not isinstance(operator, Flow)
    )
    result = _evolve(operator, u, duration, plan)
    if not checks.is_traced(result) and not checks.all_finite(result):
        raise ValueError(_UNSTABLE)
    return result


def _channels(u: Any) -> int:
    return u.shape[-1] if u.ndim > 1 else 1


def _step_limit(tau_max: float | None, radius: float | None, diagonal: Any) -> float:
    if diagonal is not None and diagonal.max() > 0:
        raise ValueError(
            f"operator has {diagonal.max():g} on its diagonal, so it is not negative "
            "semidefinite. For a Laplacian L = D − W, pass −L."
        )
    if tau_max is None:
        if radius is None:
            raise ValueError(
                "tau_max is needed, since operator is a function or is traced. "
                "Pass tau_max = 2 / ρ, for any bound ρ on the size of its eigenvalues."
            )
        return 2 / max(radius, 1e-300)
    tau_max = checks.number("tau_max", tau_max, positive=True)
    # No diagonal entry exceeds ρ.
    if diagonal is not None and tau_max * np.abs(diagonal).max() > 2 * checks.SLACK:
        raise ValueError(
            f"tau_max={tau_max:g} is unstable for a diagonal that reaches {diagonal.min():g}. "
            "Leave it out, and Gershgorin's bound will be used."
        )
    return tau_max


@functools.partial(jax.jit, static_argnames="plan")
def _evolve(operator: Any, u: Array, time: Bounded, plan: Plan) -> Array:
    def checked(u: Array, parameters: Tree) -> Array:
        operator, duration = parameters
        equation = operator if isinstance(operator, Flow) else System(operator)
        end = integrate(equation, u, duration, Schedule.of(plan, u.dtype))
        stable = _has_not_grown(*lax.stop_gradient((u, end)))
        if isinstance(operator, GraphLaplacian):
            stable &= graph_is_sound(operator, len(u))
        return guards.guard(end, stable, _UNSTABLE)

    def run(operator: Any, u: Array, time: Bounded) -> Array:
        start = u.astype(checks.working_dtype(u.dtype))
        duration = time.guarded("time", start.dtype)
        duration = duration.reshape((1,) * (u.ndim - 1) + (-1,) if duration.size > 1 else ())
        call = checked if isinstance(operator, Flow) else functools.partial(transposable, checked)
        return call(start, (operator, duration)).astype(u.dtype)

    return automatic(run, operator, u, time, like=u)


def _has_not_grown(start: Array, end: Array) -> Array:
    size = jnp.maximum(jnp.abs(start).max(), jnp.finfo(start.dtype).tiny)
    return jnp.sum(jnp.square(end / size)) <= _MAX_GROWTH**2 * jnp.sum(jnp.square(start / size))
