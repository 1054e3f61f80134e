"""div(D ∇u) as links, in any dimension."""

import itertools

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._base.types import Numbers, Offset
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil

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


def tensor_stencil(grid: Grid, tensor: Components) -> Stencil:
    """The mean of −Gᵀ D G over the 2ᵈ one-sided gradients G, with closed links left out of G.

    Being a sum of squares it is negative semidefinite, at borders and masks too, with
    ρ ≤ λmax(D) · `grid.radius()`. For D = g I it is the isotropic stencil.
    """
    weights: dict[Offset, Array] = {}
    tensor = grid.stored(tensor)

    def link(start: Offset, end: Offset, weight: Array) -> None:
        """Let each pixel p add its `weight` to the link from p + start to p + end."""
        start, end = sorted((start, end))
        offset = tuple(b - a for a, b in zip(start, end, strict=True))
        moved = grid.shift(weight, tuple(-step for step in start)) if any(start) else weight
        weights[offset] = weights[offset] + moved if offset in weights else moved

    def neighbour(axis: int, side: int) -> Offset:
        return tuple(side * step for step in grid.axes[axis])

    centre = (0,) * grid.ndim
    for a, side in itertools.product(range(grid.ndim), (1, -1)):
        link(centre, neighbour(a, side), tensor[a, a] / (2 * grid.spacing[a] ** 2))
    for a, b in itertools.combinations(range(grid.ndim), 2):
        for side_a, side_b in itertools.product((1, -1), repeat=2):
            # 2xy = x² + y² − (x − y)² turns a mixed term into three links.
            p, q = neighbour(a, side_a), neighbour(b, side_b)
            mixed = tensor[a, b] * (side_a * side_b / (4 * grid.spacing[a] * grid.spacing[b]))
            mixed = jnp.where(grid.is_open(p) & grid.is_open(q), mixed, 0)
            link(centre, p, mixed)
            link(centre, q, mixed)
            link(p, q, -mixed)
    return Stencil.on(grid, weights)


def is_positive_definite(tensor: Components, ndim: int, sign: int, shift: float) -> Numbers:
    """Where sign · D + shift · I has only positive pivots. Takes NumPy arrays too."""
    rest = {(a, b): sign * entry + (shift if a == b else 0) for (a, b), entry in tensor.items()}
    positive = True
    for k in range(ndim):
        positive = positive & (rest[k, k] > 0)
        for a, b in itertools.combinations_with_replacement(range(k + 1, ndim), 2):
            rest[a, b] = rest[a, b] - rest[k, a] * rest[k, b] / rest[k, k]
    return positive
