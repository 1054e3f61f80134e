"""The longest stable step of an operator that a user gave, from what is concrete about it."""

import jax
import numpy as np

from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._problem.bounds import Mass
from fedjax._problem.operators import concrete_diagonal
from fedjax._space.graph import GraphLaplacian, links_of, subgraph
from fedjax._space.matrix import Coordinates, Dense, Sparse
from fedjax._space.neighbours import tight_spectral_radius

CLOSED_LINKS = (
    "With valid=, a matrix that has negative links or positive row sums may not stay negative "
    "semidefinite. Assemble it from the valid part alone, such as a mesh's valid faces."
)


def step_limit(
    operator: object,
    size: int,
    tau_max: float | None,
    mass: Mass | None,
    valid: AnyArray | None,
    tight: bool,
) -> float | None:
    """2 / ρ(M⁻¹A), or None if it cannot be known yet. A user's `tau_max` is that of A alone.

    A `tight` limit takes a sharper and dearer bound on ρ. That suits a tolerance, whose result does
    not depend on the bound. A FED cycle's does, so it keeps the simple one.
    """
    diagonal, least = concrete_diagonal(operator), 1.0 if mass is None else mass.least
    if diagonal is not None and diagonal.max() > 0:
        raise ValueError(
            f"operator has {diagonal.max():g} on its diagonal, so it is not negative "
            "semidefinite. For a Laplacian L = D − W, pass −L."
        )
    if tau_max is not None:
        tau_max = checks.number("tau_max", tau_max, positive=True)
        # No diagonal entry exceeds ρ.
        if diagonal is not None and tau_max * np.abs(diagonal).max() > 2 * checks.SLACK:
            raise ValueError(
                f"tau_max={tau_max:g} is unstable for a diagonal that reaches {diagonal.min():g}. "
                "Leave it out, and Gershgorin's bound will be used."
            )
        return tau_max * least
    if isinstance(operator, GraphLaplacian) and operator.normalize is not None:
        return least  # A normalised graph has ρ ≤ 2.
    if isinstance(operator, GraphLaplacian) and checks.is_concrete(operator.edges):
        radius, (rows, columns, entries) = _graph_bounds(subgraph(operator, size, valid), size)
    elif diagonal is not None:
        matrix: Dense | Sparse = jax.tree.map(np.asarray, operator)
        radius = float(matrix.absolute_row_sums().max())  # Gershgorin's bound.
        rows, columns, entries = matrix.coordinates()
        if valid is not None:
            radius, (rows, columns, entries) = _closed_bounds(matrix, valid)
    else:
        return None
    radius /= least
    if tight or mass is not None:
        known = mass is not None and checks.is_concrete(mass.value)
        masses = np.broadcast_to(np.ravel(mass.value) if mass and known else least, size)
        masses = np.where(masses > 0, masses, np.inf)  # Only an invalid row may have none.
        radius = min(radius, tight_spectral_radius(rows, columns, entries / masses[rows], size))
    return 2 / max(radius, 1e-300)


def _closed_bounds(matrix: Dense | Sparse, valid: AnyArray) -> tuple[float, Coordinates]:
    """Gershgorin's bound once links to invalid rows close, and a matrix to sharpen it with."""
    rows, columns, entries = matrix.coordinates()
    if checks.is_concrete(valid):
        closed = Sparse(entries, rows, columns, matrix.size).closed(np.asarray(valid))
        if closed.diagonal().max() > 1e-5 * np.abs(entries).max(initial=0):
            raise ValueError(f"Closing links leaves a positive diagonal entry. {CLOSED_LINKS}")
    else:  # Any entry may move to the diagonal.
        closed = Sparse(entries, rows, rows, matrix.size)
    return float(closed.absolute_row_sums().max()), closed.coordinates()


def _graph_bounds(graph: GraphLaplacian, nodes: int) -> tuple[float, Coordinates]:
    """A bound on ρ(A), and a matrix whose entries are no smaller in size than those of A.

    The bound is Anderson and Morley's: the largest sum of two linked nodes' degrees.
    """
    starts, ends = links_of(graph)
    degrees = np.bincount(starts)
    radius = graph.max_weight * (degrees[starts] + degrees[ends]).max(initial=0)
    weights = np.asarray(graph.weights) if checks.is_concrete(graph.weights) else graph.max_weight
    weights = np.tile(np.broadcast_to(weights, len(starts) // 2), 2) * (starts != ends)
    own, diagonal = np.arange(nodes), np.bincount(starts, weights, nodes)
    return float(radius), Coordinates(
        np.r_[starts, own], np.r_[ends, own], np.r_[weights, diagonal]
    )
