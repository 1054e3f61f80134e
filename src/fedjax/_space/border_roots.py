"""Newton's method for a border's value, at all points of a side at once.

Each point has an equation of its own, which may couple its channels. The laws of real borders are
steep, as T⁴ or an electrode's exponential, or have a pole just below 0, as u / (K + u). So a plain
Newton step is limited in three ways:

- It multiplies the value by at most 16, and stops just short of 0 before it may cross that.
- Once it has turned back, it is at most half as long as the last, as in a bisection.
- If it has led to NaN, half of it is taken back.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from fedjax._backend.lockstep import any_in_batch, settled
from fedjax._core.arrays import quotient, tree_where

_MAX_STEPS = 200


class _Search(NamedTuple):
    delta: Array
    step: Array  # The latest.
    longest: Array  # How long the next may be.
    is_near_zero: Array  # Whether the latest stopped short of 0.
    is_found: Array


def root_at_each_point(f: Callable[[Array], Array], u: Array, axis: int) -> Array:
    """A δ at which f(δ) falls through 0, or NaN. u + δ is the value, and `axis` has the channels.

    Its derivatives come from the implicit function theorem.
    """
    u = lax.stop_gradient(u)

    def solve(f: Callable[[Array], Array], zero: Array) -> Array:
        def turn(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
            last, count = carry
            new = _after_step(f, u, axis, last)
            return tree_where(last.is_found, last, new), count + 1

        def goes_on(carry: tuple[_Search, Array]) -> Array:
            return any_in_batch(~carry[0].is_found.all()) & (carry[1] < _MAX_STEPS)

        start = _Search(zero, zero, zero + jnp.inf, zero > 0, zero > 0), jnp.int32(0)
        end, _ = lax.while_loop(goes_on, turn, settled(turn, start))
        return end.delta + jnp.sqrt(end.is_found.astype(u.dtype) - 1)

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        return _solved(jacobian_by_channel(linear, jnp.zeros_like(u), axis), y, axis)

    return lax.custom_root(f, jnp.zeros_like(u), solve, solve_linear)


def _after_step(f: Callable[[Array], Array], u: Array, axis: int, last: _Search) -> _Search:
    eps, residual, value = jnp.finfo(u.dtype).eps, f(last.delta), u + last.delta
    jacobian = jacobian_by_channel(f, last.delta, axis)
    # Where more enters than the half cell passes on, the value rises, even if f then rises too.
    is_diagonal = np.eye(u.shape[axis], dtype=bool)[(None,) * (u.ndim - 1)]
    newton = -_solved(jnp.where(is_diagonal, -abs(jacobian), jacobian), residual, axis)
    is_finite = jnp.isfinite(residual).all(axis, keepdims=True)
    step = jnp.where(is_finite, jnp.nan_to_num(newton), -last.step)

    turns_back = jnp.sign(step) * jnp.sign(last.step) < 0
    longest = jnp.where(turns_back, abs(last.step) / 2, 1.2 * last.longest)
    step = jnp.clip(step, -longest, longest)
    is_small = abs(step) <= 4 * eps * (abs(value) + abs(u))
    is_found = is_small.all(axis, keepdims=True) & is_finite

    reach = jnp.where(value == 0, jnp.inf, 15 * jnp.maximum(abs(value), abs(u)))
    step = jnp.clip(step, -reach, reach)
    crosses = is_finite & (jnp.sign(value + step) * jnp.sign(value) < 0)
    stops_short = crosses & (is_small | ~last.is_near_zero)
    step = jnp.where(stops_short, -value * (1 - 16 * eps), step)
    # After NaN, `step` keeps its direction, so that more NaN takes back more.
    remembered = jnp.where(is_finite, step, -step)
    is_found = jnp.broadcast_to(is_found, step.shape)
    return _Search(last.delta + step, remembered, longest, stops_short, is_found)


def jacobian_by_channel(f: Callable[[Array], Array], x: Array, axis: int) -> Array:
    """∂f/∂x at each point, on the two last axes. An infinite slope counts as 0."""
    channels = x.shape[axis]
    shape = [channels if a == axis % x.ndim else 1 for a in range(x.ndim)]
    units = np.eye(channels, dtype=x.dtype).reshape(channels, *shape)

    def column(unit: ArrayLike) -> Array:
        return jnp.moveaxis(jax.jvp(f, (x,), (jnp.zeros_like(x) + unit,))[1], axis, -1)

    jacobian = column(units[0])[..., None] if channels == 1 else jax.vmap(column, 0, -1)(units)
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _solved(jacobian: Array, y: Array, axis: int) -> Array:
    """J⁻¹ y. A channel whose equation does not depend on its own value gets 0."""
    y, size = jnp.moveaxis(y, axis, -1), jacobian.shape[-1]
    diagonal = jnp.diagonal(jacobian, 0, -2, -1)
    x = quotient(jnp.ones_like(diagonal), diagonal) * y
    if size > 1:
        identity = np.eye(size, dtype=bool).reshape((1,) * (y.ndim - 1) + (size, size))
        scaled = jnp.where(identity, 1, quotient(jacobian, diagonal[..., None]))
        x = (jnp.linalg.inv(scaled) * x[..., None, :]).sum(-1)
    return jnp.moveaxis(x, -1, axis)
