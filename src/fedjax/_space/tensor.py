"""Fields of symmetric tensors, entry by entry."""

import itertools

from fedjax._core.types import Numbers

# The entries D[a, b] with a ≤ b of a symmetric tensor field.
Components = dict[tuple[int, int], Numbers]


def upper_triangle(ndim: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(ndim), 2))


def trace(tensor: Components) -> Numbers:
    return sum(entry for (a, b), entry in tensor.items() if a == b)


def product(left: Components, right: Components) -> Components:
    """The matrix product of two tensors that commute, so that it is symmetric too."""
    axes = [a for a, b in left if a == b]
    return {
        (a, b): sum(left[min(a, k), max(a, k)] * right[min(k, b), max(k, b)] for k in axes)
        for a, b in left
    }


def is_positive_definite(tensor: Components, ndim: int, sign: int, shift: float) -> Numbers:
    """Where sign · D + shift · I has only positive pivots. Takes NumPy arrays too."""
    rest = {(a, b): sign * entry + (shift if a == b else 0) for (a, b), entry in tensor.items()}
    positive = True
    for k in range(ndim):
        positive = positive & (rest[k, k] > 0)
        for a, b in itertools.combinations_with_replacement(range(k + 1, ndim), 2):
            rest[a, b] = rest[a, b] - rest[k, a] * rest[k, b] / rest[k, k]
    return positive
