"""Edge functions: the g(r) that lower the diffusivity at edges, with r = |∇u|² / λ².

`PeronaMalik` and `EdgeEnhancing` take one as `function`: a name, or the user's own callable. This
module hides that difference from them. A model calls `require_edge_function` when it is built,
and then `prepared`, `upper_bound` and `evaluate` from its `prepared`, `radius` and `evaluate`.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._core import checks, rounding
from fedjax._equation.closure import Closure
from fedjax._models.model import ArrayType, guarded_diffusivity
from fedjax._space.grid import Grid

EdgeFunction = (
    Literal["rational", "exponential", "charbonnier", "weickert", "tukey"]
    | Callable[[Array], Array]
)


def _weickert(r: Array) -> Array:
    """1 − exp(−3.31488 / r⁴)."""
    # Below r = 0.3 the value is 1 even in float64, and towards 0 the derivative would overflow.
    return -jnp.expm1(-3.31488 * (1 / jnp.maximum(r, 0.3)) ** 4)


# Each falls from g(0) = 1 towards 0.
NAMED: dict[str, Callable[[Array], Array]] = {
    "rational": lambda r: 1 / (1 + r),
    "exponential": lambda r: jnp.exp(-r),
    "charbonnier": lambda r: lax.rsqrt(1 + r),
    "weickert": _weickert,
    "tukey": lambda r: jnp.square(jnp.maximum(1 - r / 2, 0)),
}


def require_edge_function(function: object) -> None:
    """Refuse what is neither callable nor a known name."""
    if not callable(function):
        checks.require_choice("function", function, NAMED)


def is_static(function: object) -> bool:
    """Whether `function` is a name or a plain function, which cannot be an input of `jit`.

    A module or a `Closure` is a pytree instead, and its arrays become leaves of the model.
    """
    return function is not None and jax.tree_util.all_leaves([function])


def prepared(function: EdgeFunction, grid: Grid, state_type: ArrayType) -> EdgeFunction:
    """A name as it is, and a user's function as a `Closure`.

    The function is traced for an r like the state in user order, with the ghost cells included:
    the links across a zero border need a diffusivity too.
    """
    if isinstance(function, str | Closure):
        return function
    ratio_type = state_type.update(shape=grid.layout.with_ghost_cells_inside().shape)
    return Closure.trace("function", lambda r: jnp.broadcast_to(function(r), r.shape), ratio_type)


def upper_bound(function: EdgeFunction, max_diffusivity: float) -> float:
    """The largest value that g may take."""
    return 1.0 if isinstance(function, str) else max_diffusivity


def evaluate(function: EdgeFunction, ratio: Array, grid: Grid, max_diffusivity: float) -> Array:
    """g(ratio), for a `prepared` function and a packed `ratio`."""
    if isinstance(function, str):
        return NAMED[function](ratio)

    # A `Closure` takes only the shape that it was traced for. So go to user order, repeat a ratio
    # that the channels share, and convert the result back.
    layout = grid.layout.with_ghost_cells_inside()
    unpacked = grid.packing.unpack(ratio)
    user_ratio = jnp.broadcast_to(layout.to_user(unpacked), layout.shape)
    g = rounding.at_most(function(user_ratio), max_diffusivity)
    g = grid.pack(layout.to_internal(g), unpacked)
    return guarded_diffusivity(g, grid, max_diffusivity)
