"""div(D ∇u) as links, in any dimension. Each stencil is a sum of squares, at masks too."""

import functools
import itertools
from collections.abc import Iterator
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.packing import opposite
from fedjax._core.types import Offset
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.tensor import Components

StencilName = Literal["compact", "sharp", "nonnegative"]
# Each pixel p adds its value, times a factor, to the link from p + start to p + end.
_Term = tuple[Offset, Offset, Array, Array | float]

# The compact stencil's share in the sharp one. It alone damps a checkerboard, and it blurs.
_COMPACT_SHARE = 0.05


def tensor_stencil(grid: Grid, tensor: Components, name: StencilName) -> Stencil:
    if name == "nonnegative":
        return _nonnegative(grid, tensor)
    terms = _sharp(grid, tensor) if name == "sharp" else _compact(grid, grid.materialize(tensor))
    weights: dict[Offset, Array] = {}
    for start, end, values, factor in terms:
        offset = _between(start, end)
        term = factor * (grid.neighbour(values, opposite(start)) if any(start) else values)
        weights[offset] = weights[offset] + term if offset in weights else term
    return Stencil.on(grid, weights)


def tensor_radius(grid: Grid, name: StencilName) -> float:
    """A bound on ρ(A), for tensors with eigenvalues up to 1."""
    if name != "nonnegative":
        return grid.radius()
    # Gershgorin's: a pixel's own weights add up to `own` at most, but each neighbour's may peak.
    mixed = [1 / (2 * a * b) for a, b in itertools.combinations(grid.spacing, 2)]
    total, body = sum(1 / h for h in grid.spacing), min(mixed) if grid.ndim == 3 else 0
    own = sum(max(1 / h, (total - 1 / h) / 4) / h for h in grid.spacing) + body
    return 2 * (own + grid.radius() / 4 + 2 * sum(mixed) + 4 * body)


def _between(start: Offset, end: Offset) -> Offset:
    return tuple(b - a for a, b in zip(start, end, strict=True))


def _compact(grid: Grid, tensor: Components) -> Iterator[_Term]:
    """The mean of −Gᵀ D G over the 2ᵈ one-sided gradients G, with closed links left out of G.

    For D = g I it is the isotropic stencil.
    """
    centre, h = (0,) * grid.ndim, grid.spacing
    for a, axis in enumerate(grid.axes):
        yield centre, axis, tensor[a, a], 1 / (2 * h[a] ** 2)
        yield opposite(axis), centre, tensor[a, a], 1 / (2 * h[a] ** 2)
    for a, b in itertools.combinations(range(grid.ndim), 2):
        for side_a, side_b in itertools.product((1, -1), repeat=2):
            # 2xy = x² + y² − (x − y)² turns a mixed term into three links.
            p, q = (tuple(s * x for x in grid.axes[i]) for s, i in ((side_a, a), (side_b, b)))
            mixed, factor = tensor[a, b], side_a * side_b / (4 * h[a] * h[b])
            yield min(p, q), max(p, q), mixed, -factor
            for one, other in (p, q), (q, p):
                start, end = sorted((centre, one))
                counts = grid.is_open(_between(start, other)).astype(mixed.dtype)
                yield start, end, mixed, factor * counts


def _sharp(grid: Grid, tensor: Components) -> Iterator[_Term]:
    """Mostly −Gᵀ D G, with G the mean gradient on each cell of 2ᵈ pixels.

    In 2-D that is the δ-stencil of Weickert, Welk and Wickert (2013). Pixels that lack a
    neighbour keep the compact stencil.
    """
    corners, h = list(itertools.product((0, 1), repeat=grid.ndim)), grid.spacing
    share = (1 - _COMPACT_SHARE) * grid.whole_windows(1).astype(tensor[0, 0].dtype)
    inner = grid.materialize({key: share * entry for key, entry in tensor.items()})
    yield from _compact(grid, grid.materialize({key: tensor[key] - inner[key] for key in tensor}))

    def on_cells(entry: Array) -> Array:
        return sum((grid.neighbour(entry, corner) for corner in corners[1:]), entry) / len(corners)

    cells = grid.materialize(
        grid.packing.materialize_for_gradient(
            {key: on_cells(entry) for key, entry in inner.items()}
        )
    )
    for start, end in itertools.combinations(corners, 2):
        s, t = ([(2 * x - 1) / step for x, step in zip(c, h, strict=True)] for c in (start, end))
        for (a, b), entry in cells.items():
            if factor := s[a] * t[b] + (s[b] * t[a] if a != b else 0):
                yield start, end, entry, -factor / 4 ** (grid.ndim - 1)


def _nonnegative(grid: Grid, tensor: Components) -> Stencil:
    """D = Σ w e eᵀ with w ≥ 0, over the offsets e to the nearest pixels.

    The diagonals take the mixed entries. Where that leaves an axis a negative weight, it gets
    zero, which adds just the blur that was lacking.
    """
    rest = {(a, b): x / (grid.spacing[a] * grid.spacing[b]) for (a, b), x in tensor.items()}
    diagonals = [e for e in itertools.product((1, 0, -1), repeat=grid.ndim) if e > opposite(e)]
    weights: dict[Offset, Array] = {}
    for span in (3, 2, 1) if grid.ndim == 3 else (2, 1):
        for e in (e for e in diagonals if sum(map(abs, e)) == span):
            pairs = [(a, b) for a, b in rest if e[a] * e[b] and (a != b or span == 1)]
            least = functools.reduce(jnp.minimum, [e[a] * e[b] * rest[a, b] for a, b in pairs])
            weights[e] = jnp.maximum(least, 0)
        taken = {e: w for e, w in weights.items() if sum(map(abs, e)) == span}
        for a, b in rest:
            rest[a, b] -= sum(e[a] * e[b] * w for e, w in taken.items() if e[a] * e[b])

    def on_links(e: Offset, w: Array) -> Array:
        # A diagonal must not slip between two invalid pixels.
        return (w + grid.neighbour(w, e)) * (grid.is_whole(e).astype(w.dtype) / 2)

    return Stencil.on(grid, {e: on_links(e, w) for e, w in grid.materialize(weights).items()})
