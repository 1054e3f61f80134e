"""Small helpers for arrays and their shapes."""

import functools
import operator
from collections.abc import Iterable
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.types import ArrayT


def sum_of(terms: Iterable[Array]) -> Array:
    """The sum of `terms`. The built-in `sum` would put an addition of 0 into the program."""
    return functools.reduce(operator.add, terms)


def is_static_shape(shape: Iterable[int]) -> bool:
    """Whether all sizes are known. Under `jax.export`, some may be symbolic."""
    return all(isinstance(size, int) for size in shape)


def norm(x: Array) -> Array:
    """The 2-norm over all axes."""
    return jnp.sqrt(jnp.sum(x * x))


def absolute(x: ArrayT) -> ArrayT:
    """`abs`, for which a type checker loses the kind of array."""
    return cast(ArrayT, abs(x))
