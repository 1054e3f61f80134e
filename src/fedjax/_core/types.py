"""Names for the values that no single class describes."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

Function: TypeAlias = Callable[..., Any]

# A NumPy or JAX array, traced or not. Checks read NumPy's, so that they compile nothing.
Numbers: TypeAlias = Any
# What a user passed, before it has been checked.
Unchecked: TypeAlias = Any
# A step's or a cycle's number: a Python int, or a traced one.
Index: TypeAlias = Any
# From one pixel to another, in pixels along each axis.
Offset: TypeAlias = tuple[int, ...]
# An array on the host or on a device, traced or not. Checks read NumPy's, and so compile nothing.
AnyArray: TypeAlias = np.ndarray | jax.Array
