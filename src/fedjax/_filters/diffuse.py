"""Diffusion of one signal, image or volume."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._base import checks
from fedjax._base.sharding import automatic
from fedjax._filters.bounds import Bounded, time_of
from fedjax._filters.problem import NOT_GIVEN, Problem, layout_of
from fedjax._space.grid import Boundary
from fedjax._time.integrate import integrate
from fedjax._time.schedule import Derivative, Kernel, Method, Plan


def diffuse(
    u: ArrayLike,
    time: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    diffusivity: Any = None,
    cycles: int = 5,
    kernel: Kernel = "box",
    method: Method = "fed",
    spacing: float | tuple[float, ...] = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    boundary: Boundary = "reflect",
    guide: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    source: ArrayLike | None = None,
    fidelity: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_time: float | None = None,
    max_diffusivity: float = 1.0,
    max_fidelity: float | None = None,
    derivative: Derivative = "reversed",
) -> Array:
    """Solve u' = div(g ∇u) + source − fidelity · (u − target) up to `time`.

    Arrays other than `u` have its shape, or its shape without the channels. A traced value
    beyond its bound gives NaN, and a message under `checkify`.

    Args:
        u: One signal, image or volume; batch with `jax.vmap`.
        time: The diffusion time: a number, or one for each channel.
        sigma: In place of `time`, the width of the Gaussian that linear diffusion would apply,
            in the units of `spacing`: time = sigma² / 2.
        diffusivity: g. `None` for 1, a number, an array, a model such as `PeronaMalik` or
            `Tensor`, or a function from the image to one of these.
        cycles: The number of cycles. The error falls as 1 / cycles, and the cost grows as
            √cycles.
        kernel: The filter that each cycle factorises; see `step_sizes`.
        method: `"fed"` refreshes the model in every cycle, and `"fsi"` in every step.
        spacing: The distance between pixels: a number, or one for each spatial axis.
        channel_axis: The one axis that is not spatial, if any.
        boundary: `"reflect"` lets nothing cross the border; `"periodic"` wraps around.
        guide: An image that the model reads in place of `u`. It may have other channels: on
            `channel_axis`, or on an extra last axis if `u` has none.
        fixed: Boolean. These pixels keep their values, and feed their neighbours.
        valid: Boolean. The other pixels are outside the domain: they may hold NaN, affect
            nothing, and come back unchanged.
        source: A number or an array: what is added per unit of time.
        fidelity: A number or an array, not negative: the rate of the pull towards `target`.
        target: What `fidelity` pulls towards. By default it is `u`.
        max_time: A static bound on the time, needed when `time` or `sigma` is traced.
        max_diffusivity: A static bound on the values of a number, an array or a function.
        max_fidelity: A static bound on `fidelity`, needed when that is traced.
        derivative: `"reversed"` recomputes the steps; `"plain"` is JAX's own autodiff, which
            stores them all.

    Returns:
        An array like `u`. Integers and booleans give float32, and are not rescaled.

    Examples:
        >>> fedjax.diffuse([1, 4, 2, 6], 1 / 3, cycles=1).round(2)
        Array([2.  , 2.33, 4.  , 4.67], dtype=float32)
    """
    u = checks.float_array("u", u)
    layout = layout_of(u, channel_axis)
    duration = time_of(time, sigma, max_time, layout.channels)
    problem = Problem.pose(
        u,
        layout,
        diffusivity=diffusivity,
        spacing=spacing,
        boundary=boundary,
        guide=guide,
        fixed=fixed,
        valid=valid,
        source=source,
        fidelity=fidelity,
        target=target,
        max_diffusivity=max_diffusivity,
    )
    return advance(problem, duration, max_fidelity, cycles, kernel, method, derivative)


def advance(
    problem: Problem,
    time: Bounded,
    max_fidelity: float | None,
    cycles: int,
    kernel: Kernel,
    method: Method,
    derivative: Derivative,
) -> Array:
    """Run a checked problem for `time`."""
    inward = problem.geometry.layout.inward
    valid = None if problem.valid is None else inward(checks.readable(problem.valid))
    decay = 0.0
    if problem.fidelity is not None:
        fidelity = inward(checks.readable(problem.fidelity))
        decay = Bounded.of("fidelity", fidelity, max_fidelity, valid).bound
    tau_max = 2 / (problem.radius() + decay)
    plan = Plan.reaching(time.bound, tau_max, cycles, kernel, method, derivative)
    result = _advance(problem, time, decay, plan)
    if not checks.is_traced(result) and not checks.all_finite(
        inward(checks.readable(result)), valid
    ):
        raise ValueError(
            f"The result is not finite. Either a function's diffusivity left [0, max_diffusivity="
            f"{problem.limit:g}], a smoothing width given as an array exceeds 8 pixels, or the "
            f"data overflowed {result.dtype}. Bound the function, or scale the data down."
        )
    return result


@functools.partial(jax.jit, static_argnames="plan")
def _advance(problem: Problem, time: Bounded, max_fidelity: float, plan: Plan) -> Array:
    def run(problem: Problem, time: Bounded, max_fidelity: float) -> Array:
        u, grid = problem.inward(problem.u), problem.geometry
        duration = grid.layout.per_channel(time.guard("time", jnp.asarray(time.value, u.dtype)))
        if problem.fidelity is not None:
            fidelity = Bounded(problem.inward(problem.fidelity), max_fidelity)
            duration = fidelity.guard("fidelity", duration, 1 + grid.ndim)
        return problem.outward(integrate(problem.equation(), u, duration, plan))

    return automatic(run, problem, time, max_fidelity, like=problem.u)
