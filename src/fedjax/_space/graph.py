"""Diffusion along the edges of a graph."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._base import checks
from fedjax._base.pytree import pytree, static
from fedjax._base.types import Numbers
from fedjax._equation.operator import Operator
from fedjax._space.matrix import along_rows


@pytree
class GraphLaplacian(Operator):
    """The operator (A u)ᵢ = Σⱼ wᵢⱼ (uⱼ − uᵢ) of an undirected graph, for `evolve`.

    The state has one row per node, and any further axes are channels. The step limit comes
    from the degrees and `max_weight`, so the weights can be traced and learned. When the
    edges are traced too, give `evolve` a `tau_max` of 1 / (largest weighted degree).

    Args:
        edges: Integer node pairs, of shape (edges, 2). List each edge once.
        weights: One weight for all edges, or one for each, in [0, `max_weight`].
        max_weight: A static bound on the weights.

    Examples:
        >>> path = fedjax.GraphLaplacian([[0, 1], [1, 2]], weights=[1.0, 0.0])
        >>> fedjax.evolve(path, [1.0, 0.0, 0.0], 100.0).round(2)
        Array([0.5, 0.5, 0. ], dtype=float32)
    """

    edges: ArrayLike
    weights: ArrayLike = 1.0
    max_weight: float = static(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        edges = checks.real_array("edges", self.edges, empty=True)
        edges = np.zeros((0, 2), np.int32) if edges.shape in ((0,), (0, 2)) else edges
        if edges.ndim != 2 or edges.shape[1] != 2 or not jnp.issubdtype(edges.dtype, jnp.integer):
            raise ValueError(
                f"edges must be integers of shape (edges, 2), got {edges.dtype} of shape "
                f"{edges.shape}. Pass np.stack([senders, receivers], axis=1)."
            )
        weights = checks.float_array("weights", self.weights, empty=True)
        if weights.shape not in ((), edges.shape[:1]):
            raise ValueError(
                f"weights has shape {weights.shape}, but there are {len(edges)} edges. "
                "Pass one weight, or one for each edge."
            )
        max_weight = checks.number("max_weight", self.max_weight, positive=True)
        checks.require_range("weight", weights, max_weight)
        if checks.is_readable(edges):
            _warn_of_repeats(np.asarray(edges))
        self.__dict__.update(edges=edges, weights=weights, max_weight=max_weight)

    def __call__(self, v: Array) -> Array:
        edges, weights = jnp.asarray(self.edges), jnp.asarray(self.weights, v.dtype)
        flux = along_rows(weights, v) * (v[edges[:, 1]] - v[edges[:, 0]])
        return jnp.zeros_like(v).at[edges[:, 0]].add(flux).at[edges[:, 1]].add(-flux)


def _warn_of_repeats(edges: np.ndarray) -> None:
    pairs = np.sort(edges[edges[:, 0] != edges[:, 1]], 1).astype(np.int64)
    repeats = len(pairs) - len(np.unique(pairs[:, 0] * (pairs.max(initial=0) + 1) + pairs[:, 1]))
    if repeats:
        checks.warn(
            f"{repeats:,} of the {len(edges):,} edges repeat another, and each repeat adds its "
            "weight again. If the list has both directions, halve it with "
            "edges[edges[:, 0] < edges[:, 1]]."
        )


def graph_radius(graph: GraphLaplacian, nodes: int) -> float | None:
    """A bound on ρ(A), if the edges are concrete: the largest degree sum over an edge."""
    if not checks.is_readable(graph.edges):
        return None
    edges = np.asarray(graph.edges)
    if not len(edges):
        return 0.0
    if edges.min() < 0 or edges.max() >= nodes:
        raise ValueError(
            f"edges names nodes from {edges.min()} to {edges.max()}, but the state has {nodes} "
            f"rows. Number the nodes from 0 to {nodes - 1}."
        )
    degrees = np.bincount(edges.ravel().astype(np.intp))
    return graph.max_weight * float(degrees[edges].sum(1).max())


def graph_is_sound(graph: GraphLaplacian, nodes: int) -> Numbers:
    """Whether traced edges and weights keep their bounds."""
    edges = jnp.asarray(graph.edges)
    in_range = checks.in_range(jnp.asarray(graph.weights), graph.max_weight)
    return jnp.all(in_range) & jnp.all((edges >= 0) & (edges < nodes))
