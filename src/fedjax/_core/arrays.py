"""Sums of arrays, and tests of their shapes."""

import functools
import operator
from collections.abc import Iterable

from jaxtyping import Array


def sum_of(terms: Iterable[Array]) -> Array:
    """The sum of `terms`. The built-in `sum` would put an addition of 0 into the program."""
    return functools.reduce(operator.add, terms)


def is_static_shape(shape: Iterable[int]) -> bool:
    """Whether all sizes are known. Under `jax.export`, some may be symbolic."""
    return all(isinstance(size, int) for size in shape)
