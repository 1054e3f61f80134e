"""A `jit` that keeps the compiled code of only the latest functions that users have passed."""

import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax

from fedjax._equation.closure import closures_in

Args = ParamSpec("Args")
Result = TypeVar("Result")

# How many different functions keep their compiled code, at a few megabytes each.
MAX_PROGRAMS = 32


def bounded_jit(
    function: Callable[Args, Result], static_argnames: tuple[str, ...] = ()
) -> Callable[Args, Result]:
    """`jax.jit(function)`, for a function whose arguments may hold a `Closure`.

    A loop can pass a different program at every turn, as `lambda u: c * u` is for each Python
    number c. One `jit` would keep thousands of them. So each program gets a `jit` of its own, and
    its code is freed when that is dropped.
    """
    without_closures = jax.jit(function, static_argnames=static_argnames)

    @functools.lru_cache(maxsize=MAX_PROGRAMS)
    def jit_for(_programs: Hashable) -> Callable[Args, Result]:
        # JAX keeps its caches for as long as the function lives, so it gets a copy.
        copy = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        return jax.jit(copy, static_argnames=static_argnames)

    @functools.wraps(function)
    def call(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        programs = tuple(closure.program for closure in closures_in((args, kwargs)))
        return (jit_for(programs) if programs else without_closures)(*args, **kwargs)

    return call
