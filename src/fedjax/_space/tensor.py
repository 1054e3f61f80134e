"""Algebra on fields of small symmetric tensors, for the tensor models and their stencils.

A field is one array for each entry, not one array with two short last axes. So all of this is
elementwise, and fuses with the work around it.
"""

import itertools
from collections.abc import Iterable, Mapping
from typing import TypeAlias, cast

from jaxtyping import Array

from fedjax._core.types import AnyArray

# The entries D[a, b] with a ≤ b of a symmetric tensor field.
Components: TypeAlias = dict[tuple[int, int], Array]


def upper_triangle(ndim: int) -> list[tuple[int, int]]:
    """The keys of `Components`, row by row."""
    return list(itertools.combinations_with_replacement(range(ndim), 2))


def trace(tensor: Components) -> Array:
    diagonal = [entry for (a, b), entry in tensor.items() if a == b]
    return _sum(diagonal)


def product(left: Components, right: Components) -> Components:
    """The matrix product of two tensors that commute, so that it is symmetric too."""
    axes = [a for a, b in left if a == b]
    return {(a, b): _sum(_entry(left, a, k) * _entry(right, k, b) for k in axes) for a, b in left}


def _entry(tensor: Components, a: int, b: int) -> Array:
    return tensor[min(a, b), max(a, b)]


def _sum(terms: Iterable[Array]) -> Array:
    return cast(Array, sum(terms))  # There is always a term, so this is never the int 0.


def is_positive_definite(
    tensor: Mapping[tuple[int, int], AnyArray], ndim: int, sign: int, shift: float
) -> AnyArray:
    """Where sign · D + shift · I is positive definite. NumPy arrays stay in NumPy.

    That holds exactly where Gaussian elimination meets only positive pivots, so bounds on the
    eigenvalues can be checked without computing them.
    """
    rest = {(a, b): sign * entry + (shift if a == b else 0) for (a, b), entry in tensor.items()}
    positive: AnyArray | bool = True
    for k in range(ndim):
        positive = positive & (rest[k, k] > 0)
        for a, b in itertools.combinations_with_replacement(range(k + 1, ndim), 2):
            rest[a, b] = rest[a, b] - rest[k, a] * rest[k, b] / rest[k, k]
    return cast(AnyArray, positive)
