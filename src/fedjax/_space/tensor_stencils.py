"""Discretises div(D ∇u) for a tensor field D as a `Stencil`, in any dimension.

Each stencil starts from a discrete form of the energy ∫ ∇uᵀ D ∇u, rewritten as a sum over links:

    E(u) = Σ w (u[q] − u[p])² = −⟨u, A u⟩.

The coefficients w are the stencil's weights. Some may be negative, but E is never negative, at
borders and masks too. So A is negative semidefinite, which is what keeps a cycle stable.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.packing import opposite
from fedjax._core.types import Offset
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.tensor import Components

StencilName = Literal["compact", "sharp", "nonnegative"]

# The compact stencil's share in the sharp one. It alone damps a checkerboard, but it blurs.
_COMPACT_SHARE = 0.05


class _Term(NamedTuple):
    """Each pixel p adds factor · values[p] to the weight of the link from p + start to p + end.

    `start` sorts before `end`, so that all terms of one link name it alike. A `factor` that is an
    array is read at the link's start, not at p.
    """

    start: Offset
    end: Offset
    values: Array
    factor: Array | float


def tensor_stencil(grid: Grid, tensor: Components, name: StencilName) -> Stencil:
    """div(D ∇·) for D = `tensor`, by the discretisation of that `name`."""
    if name == "nonnegative":
        return _nonnegative_stencil(grid, tensor)
    if name == "sharp":
        terms = _sharp_terms(grid, tensor)
    else:
        terms = _compact_terms(grid, grid.materialize(tensor))
    weights: dict[Offset, Array] = {}
    for term in terms:
        # A link's weight is stored at its start, so move the values there from p.
        values = term.values
        if any(term.start):
            values = grid.neighbour(values, opposite(term.start))
        weight = term.factor * values
        offset = _between(term.start, term.end)
        weights[offset] = weights[offset] + weight if offset in weights else weight
    return Stencil.from_weights(grid, weights)


def tensor_spectral_radius(grid: Grid, name: StencilName) -> float:
    """A bound on the spectral radius ρ(A), for tensors with eigenvalues in [0, 1]."""
    if name != "nonnegative":
        return (
            grid.spectral_radius()
        )  # Their energy grows with D, and at D = I is at most the Laplacian's.
    # By Gershgorin, ρ is at most twice the largest sum of the weights on a pixel's links. A link
    # has the mean of its two pixels' coefficients wₑ (see `_nonnegative_stencil`), so that sum is
    #     Σₑ wₑ[p] + Σₑ (wₑ[p + e] + wₑ[p − e]) / 2.
    # The first part comes from a single tensor, and `own` bounds it. In the second, each offset e
    # has other tensors, so each wₑ may reach its own maximum: 1/h² on an axis, and since
    # |D[a, b]| ≤ 1/2, `face` on the two diagonals of a plane and `body` on the four of a cube.
    face = [1 / (2 * h_a * h_b) for h_a, h_b in itertools.combinations(grid.spacing, 2)]
    body = min(face) if grid.ndim == 3 else 0
    total = sum(1 / h for h in grid.spacing)
    own = sum(max(1 / h, (total - 1 / h) / 4) / h for h in grid.spacing) + body
    return 2 * (own + grid.spectral_radius() / 4 + 2 * sum(face) + 4 * body)


def _between(start: Offset, end: Offset) -> Offset:
    return tuple(b - a for a, b in zip(start, end, strict=True))


def _compact_terms(grid: Grid, tensor: Components) -> Iterator[_Term]:
    """E = Σₚ mean (G u)ᵀ D (G u), over the 2ᵈ one-sided gradients G at each pixel p.

    Each G looks to one side (±1) along each axis, and counts a closed link as flat. With x and y
    the differences from p to its neighbours along the axes a and b, the mean holds

        D[a, a] x² / (2 h[a]²)                             for each of the two sides of a,
        D[a, b] 2xy · side_a side_b / (4 h[a] h[b])        for each of the four pairs of sides.

    And 2xy = x² + y² − (x − y)² turns a mixed term into three links: two along the axes, and the
    diagonal between the two neighbours. For D = g I this is `Stencil.isotropic`.
    """
    centre, h = (0,) * grid.ndim, grid.spacing
    for a, axis in enumerate(grid.unit_offsets):
        yield _Term(centre, axis, tensor[a, a], 1 / (2 * h[a] ** 2))
        yield _Term(opposite(axis), centre, tensor[a, a], 1 / (2 * h[a] ** 2))
    for a, b in itertools.combinations(range(grid.ndim), 2):
        mixed = tensor[a, b]
        for side_a, side_b in itertools.product((1, -1), repeat=2):
            along_a = tuple(side_a * step for step in grid.unit_offsets[a])
            along_b = tuple(side_b * step for step in grid.unit_offsets[b])
            factor = side_a * side_b / (4 * h[a] * h[b])
            yield _Term(min(along_a, along_b), max(along_a, along_b), mixed, -factor)
            for one, other in (along_a, along_b), (along_b, along_a):
                # Without the other neighbour 2xy is zero, so all three links must go together.
                start, end = sorted((centre, one))
                has_other = grid.is_open(_between(start, other)).astype(mixed.dtype)
                yield _Term(start, end, mixed, factor * has_other)


def _sharp_terms(grid: Grid, tensor: Components) -> Iterator[_Term]:
    """Mostly E = Σ (G u)ᵀ D (G u), over the cells of 2ᵈ pixels, with G a cell's mean gradient.

    For the corners c in {0, 1}ᵈ, let s_c be the vector with the entries (2 c[a] − 1) / h[a]. Then
    G u = Σ s_c u[c] / 2ᵈ⁻¹. As Σ s_c = 0, a cell's energy is a sum over its pairs of corners:

        (G u)ᵀ D (G u) = Σ w (u[end] − u[start])²,    w = −s_startᵀ D s_end / 4ᵈ⁻¹.

    G cannot see a checkerboard, so a small share of D goes to the compact stencil. So does all of
    D at pixels that lack a neighbour. In 2-D this is the δ-stencil of Weickert, Welk and Wickert
    (2013).
    """
    corners = list(itertools.product((0, 1), repeat=grid.ndim))
    share = (1 - _COMPACT_SHARE) * grid.whole_windows(1).astype(tensor[0, 0].dtype)
    sharp_part = grid.materialize({key: share * entry for key, entry in tensor.items()})
    compact_part = grid.materialize({key: tensor[key] - sharp_part[key] for key in tensor})
    yield from _compact_terms(grid, compact_part)

    def cell_mean(entry: Array) -> Array:
        """The mean over each cell, stored at its first corner."""
        return sum((grid.neighbour(entry, corner) for corner in corners[1:]), entry) / len(corners)

    def gradient_coefficients(corner: Offset) -> list[float]:
        return [(2 * side - 1) / h for side, h in zip(corner, grid.spacing, strict=True)]

    on_cells = {key: cell_mean(entry) for key, entry in sharp_part.items()}
    on_cells = grid.materialize(grid.packing.materialize_for_gradient(on_cells))
    for start, end in itertools.combinations(corners, 2):
        s_start, s_end = gradient_coefficients(start), gradient_coefficients(end)
        for (a, b), entry in on_cells.items():
            # An entry off the diagonal stands for D[b, a] too.
            factor = s_start[a] * s_end[b] + (s_start[b] * s_end[a] if a != b else 0)
            if factor:
                yield _Term(start, end, entry, -factor / 4 ** (grid.ndim - 1))


def _nonnegative_stencil(grid: Grid, tensor: Components) -> Stencil:
    """Write D = Σₑ wₑ e eᵀ with wₑ ≥ 0, over the offsets e to the nearest pixels.

    Then ∇uᵀ D ∇u = Σₑ wₑ (e · ∇u)², and e · ∇u is the difference along the link e. The wₑ are
    found greedily, from the longest diagonals to the axes. Each takes all that it can of what is
    left of the mixed entries that it touches:

        wₑ = max(0, min over a < b of e[a] e[b] rest[a, b]),    then    rest −= wₑ e eᵀ.

    Each axis takes what is left on the diagonal. If that is negative it gets zero, which adds just
    the blur that these offsets need to reach D.
    """
    h = grid.spacing
    rest = {(a, b): entry / (h[a] * h[b]) for (a, b), entry in tensor.items()}  # D, in pixels.
    offsets = [e for e in itertools.product((1, 0, -1), repeat=grid.ndim) if e > opposite(e)]
    weights: dict[Offset, Array] = {}
    for axes_moved in (3, 2, 1) if grid.ndim == 3 else (2, 1):
        taken: dict[Offset, Array] = {}
        for e in offsets:
            if sum(map(abs, e)) != axes_moved:
                continue
            touched = [(a, b) for a, b in rest if e[a] * e[b] and (a != b or axes_moved == 1)]
            available = [e[a] * e[b] * rest[a, b] for a, b in touched]
            taken[e] = jnp.maximum(functools.reduce(jnp.minimum, available), 0)
        for a, b in rest:
            rest[a, b] -= sum(e[a] * e[b] * w for e, w in taken.items() if e[a] * e[b])
        weights.update(taken)

    def link_mean(e: Offset, w: Array) -> Array:
        # `is_whole`, because a diagonal must not slip between two invalid pixels.
        return (w + grid.neighbour(w, e)) * (grid.is_whole(e).astype(w.dtype) / 2)

    return Stencil.from_weights(
        grid, {e: link_mean(e, w) for e, w in grid.materialize(weights).items()}
    )
