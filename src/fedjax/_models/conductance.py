"""The functions g(r) that lower the diffusivity at edges, with r = (gradient / contrast)²."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.types import Numbers, Unchecked
from fedjax._equation.closure import Closure
from fedjax._models.fields import OUT_OF_RANGE
from fedjax._space.grid import Grid

EdgeFunction = (
    Literal["rational", "exponential", "charbonnier", "weickert", "tukey"]
    | Callable[[Array], Array]
)


def _weickert(r: Array) -> Array:
    # Below 0.3 the value is 1 even in float64, and the derivative would overflow.
    return -jnp.expm1(-3.31488 * (1 / jnp.maximum(r, 0.3)) ** 4)


NAMED: dict[str, Callable[[Array], Array]] = {
    "rational": lambda r: 1 / (1 + r),
    "exponential": lambda r: jnp.exp(-r),
    "charbonnier": lambda r: lax.rsqrt(1 + r),
    "weickert": _weickert,
    "tukey": lambda r: jnp.square(jnp.maximum(1 - r / 2, 0)),
}


def require_conductance(function: Unchecked) -> None:
    if not callable(function):
        checks.require_choice("function", function, NAMED)


def is_static(function: Unchecked) -> bool:
    """Whether it is a name or a plain function. A module is a pytree, with leaves of its own."""
    return function is not None and jax.tree_util.all_leaves([function])


def traced(function: Unchecked, grid: Grid, u: Numbers) -> Numbers:
    """A name as it is, and a function of the user's traced for arrays like `u`."""
    if isinstance(function, str | Closure):
        return function
    u = u.update(shape=grid.layout.with_ghost_cells_inside().shape)
    return Closure.trace("function", lambda r: jnp.broadcast_to(function(r), r.shape), u)


def bound(function: Unchecked, limit: float) -> float:
    return 1.0 if isinstance(function, str) else limit


def conduct(function: Unchecked, ratio: Array, grid: Grid, limit: float) -> Array:
    """g(ratio), for a `traced` function."""
    if isinstance(function, str):
        return NAMED[function](ratio)
    layout, ratio = grid.layout.with_ghost_cells_inside(), grid.packing.unpack(ratio)
    whole = jnp.broadcast_to(layout.to_user(ratio), layout.shape)
    g = grid.pack(layout.to_internal(function(whole)), ratio)
    return grid.guard(g, checks.in_range(g, limit), OUT_OF_RANGE)
