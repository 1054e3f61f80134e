"""Names for the unions and tuples that recur in signatures."""

from typing import TypeAlias, TypeVar

import jax
import numpy as np

# An array on the host or on a device, traced or not. Checks read NumPy's, and so compile nothing.
AnyArray: TypeAlias = np.ndarray | jax.Array
# For a function that returns the kind of array that it is given.
ArrayT = TypeVar("ArrayT", bound=AnyArray)
# The number of a step or a cycle: a Python int, or a loop's traced counter.
Index: TypeAlias = int | jax.Array
# The way from one pixel to another, in pixels along each spatial axis.
Offset: TypeAlias = tuple[int, ...]
Shape: TypeAlias = tuple[int, ...]
