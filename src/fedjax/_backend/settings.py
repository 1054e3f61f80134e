"""Carries JAX's scoped settings to code that runs after their scope has ended."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Args = ParamSpec("Args")
Result = TypeVar("Result")


def with_present_settings(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """`function`, run with the width of numbers that JAX has now, whenever it is called.

    A routine is traced when JAX lowers the program, and a derivative's rule when JAX differentiates
    it. By then a `with jax.enable_x64():` around the call has ended, and new arrays would be
    float32 beside operands of float64.
    """
    x64 = jax.enable_x64.value

    @functools.wraps(function)
    def scoped(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        with jax.enable_x64(x64):
            return function(*args, **kwargs)

    return scoped
