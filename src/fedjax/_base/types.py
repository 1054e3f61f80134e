"""Names for the values that no single class describes."""

from collections.abc import Callable
from typing import Any, TypeAlias

Function: TypeAlias = Callable[..., Any]
# Arrays in any nest of containers, as JAX's transformations take them.
Tree: TypeAlias = Any
# A NumPy or JAX array, traced or not. Checks read NumPy's, so that they compile nothing.
Numbers: TypeAlias = Any
# What a user passed, before it has been checked.
Unchecked: TypeAlias = Any
# A step's or a cycle's number: a Python int, or a traced one.
Index: TypeAlias = Any
# From one pixel to another, in pixels along each axis.
Offset: TypeAlias = tuple[int, ...]
