"""Diffusion along the edges of a graph.

`GraphLaplacian` is the user's checked description. `graph_operator` turns it into an `Operator`
once the state, and so the number of nodes, is known.
"""

from types import ModuleType
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._equation.operator import Operator, WithMass
from fedjax._space.matrix import along_rows
from fedjax._space.neighbours import Neighbours

Normalization = Literal["symmetric", "random_walk"]

_OUT_OF_RANGE = "Traced weights must lie in [0, max_weight], and traced edges must name rows of u."
# Relative to the largest weight: a node of a lower degree counts as isolated.
_LEAST_DEGREE = 1e-15


@pytree
class GraphLaplacian:
    """The operator A = W − D of an undirected graph: (A u)ᵢ = Σⱼ wᵢⱼ (uⱼ − uᵢ).

    The state has one row per node, and any further axes are channels. Isolated nodes keep their
    values. Loops and edges of weight zero have no effect, so either can pad a list of edges.

    The step limit comes from the degrees and `max_weight`, so the weights can be traced and
    learned. When the edges are traced too, normalise, or give `evolve` a `tau_max` of
    1 / (largest weighted degree).

    Args:
        edges: Integer node pairs, of shape (edges, 2). List each edge once. For
            `GraphDiffusion`, batch axes may come first.
        weights: One weight for all edges, or one for each, in [0, `max_weight`].
        max_weight: A static bound on the weights. A normalised graph needs none.
        normalize: `"symmetric"` for D^(−1/2) A D^(−1/2), or `"random_walk"` for D⁻¹ A. Either
            has ρ ≤ 2, so hubs cost no steps.

    Examples:
        >>> path = fedjax.GraphLaplacian([[0, 1], [1, 2]], weights=[1.0, 0.0])
        >>> fedjax.evolve(path, [1.0, 0.0, 0.0], 100.0).round(2)
        Array([0.5, 0.5, 0. ], dtype=float32)
    """

    edges: ArrayLike
    weights: ArrayLike = 1.0
    max_weight: float = static(default=1.0, kw_only=True)
    normalize: Normalization | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        edges = checks.real_array("edges", self.edges, empty=True)
        edges = np.zeros((0, 2), np.int32) if edges.shape in ((0,), (0, 2)) else edges
        if edges.ndim < 2 or edges.shape[-1] != 2 or not jnp.issubdtype(edges.dtype, jnp.integer):
            raise ValueError(
                f"edges must be integers of shape (edges, 2), got {edges.dtype} of shape "
                f"{edges.shape}. Pass np.stack([senders, receivers], axis=1)."
            )
        weights = checks.float_array("weights", self.weights, empty=True)
        if weights.shape not in ((), edges.shape[:-1]):
            raise ValueError(
                f"weights has shape {weights.shape}, but edges has shape {edges.shape}. "
                "Pass one weight, or one for each edge."
            )
        if self.normalize is not None:
            checks.require_choice("normalize", self.normalize, get_args(Normalization))
        # The class is frozen, so the checked values go in through `__dict__`.
        self.__dict__["max_weight"] = checks.number("max_weight", self.max_weight, positive=True)
        checks.require_range("weight", weights, _weight_bound(self))
        if checks.is_concrete(edges) and edges.ndim == 2:
            is_padding = checks.is_concrete(weights) and np.asarray(weights) == 0
            _warn_of_repeats(np.asarray(edges)[~np.broadcast_to(is_padding, len(edges))])
        self.__dict__.update(edges=edges, weights=weights)

    def __call__(self, v: Array) -> Array:
        """A v."""
        return graph_operator(self, v)(jnp.asarray(v))


@pytree
class _EdgeList(Operator):
    """The Laplacian of traced edges, by a scatter. Concrete ones use the faster `Neighbours`."""

    edges: Int[AnyArray, "edges 2"]
    weights: Float[AnyArray, " edges"]

    def __call__(self, v: Array) -> Array:
        starts, ends = self.edges[:, 0], self.edges[:, 1]
        flux = along_rows(self.weights, v) * (v[ends] - v[starts])
        return jnp.zeros_like(v).at[starts].add(flux).at[ends].add(-flux)

    def transposed(self, v: Array) -> Array:
        return self(v)


def graph_operator(graph: GraphLaplacian, u: AnyArray) -> Operator:
    """The operator for states like `u`. What is concrete stays in NumPy, and compiles nothing."""
    if np.ndim(graph.edges) != 2:
        raise ValueError(
            f"edges has shape {np.shape(graph.edges)}, which is a batch of graphs. "
            "Map over it with jax.vmap, or pass it to GraphDiffusion."
        )
    xp: ModuleType = np if checks.is_concrete(graph) else jnp
    nodes = len(u)
    weights = xp.asarray(graph.weights, u.dtype)
    edges = np.asarray(graph.edges) if checks.is_concrete(graph.edges) else jnp.asarray(graph.edges)
    if xp is jnp:  # What is traced could not be checked when the graph was made.
        weights_ok = checks.in_range(weights, _weight_bound(graph)).all()
        edges_ok = jnp.all((edges >= 0) & (edges < nodes))
        weights = guards.guard(weights, weights_ok & edges_ok, _OUT_OF_RANGE)
    weights = xp.where(edges[:, 0] == edges[:, 1], 0, weights)  # A loop must add to no degree.
    if graph.normalize is not None:
        # Normalising cancels the weights' scale, so pick one at which no degree can overflow.
        largest = xp.maximum(weights.max(initial=0), np.finfo(u.dtype).tiny ** 0.5)
        weights /= largest if xp is np else lax.stop_gradient(largest)

    link_weights = xp.concatenate([weights, weights])  # In the order of `links_of`.
    laplacian: Operator
    if isinstance(edges, np.ndarray):
        starts, ends = links_of(graph, nodes)
        laplacian = Neighbours.of(starts, ends, link_weights, nodes)
    else:
        laplacian = _EdgeList(edges, weights)
    if graph.normalize is None:
        return laplacian

    degree: AnyArray
    if xp is np:
        degree = np.bincount(edges.T.ravel().astype(np.intp), link_weights, nodes).astype(u.dtype)
    else:
        degree = degrees(replaced(graph, weights=weights), nodes)
    inverse_degree = along_rows(1 / xp.where(degree > _LEAST_DEGREE, degree, 1), u)
    if graph.normalize == "symmetric":
        return laplacian.congruent(xp.sqrt(inverse_degree))  # D^(−1/2) A D^(−1/2)
    return WithMass(laplacian, inverse_degree)  # D⁻¹ A


def degrees(graph: GraphLaplacian, nodes: int) -> Array:
    """The sum of the weights on each node's edges, loops left out."""
    edges = jnp.asarray(graph.edges)
    weights = jnp.where(edges[:, 0] == edges[:, 1], 0, jnp.asarray(graph.weights))
    return jax.ops.segment_sum(jnp.tile(weights, 2), edges.T.ravel(), nodes)


def _weight_bound(graph: GraphLaplacian) -> float:
    return graph.max_weight if graph.normalize is None else np.inf


def links_of(graph: GraphLaplacian, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of concrete edges, in one direction and then in the other."""
    edges = np.asarray(graph.edges).astype(np.intp)
    if len(edges) and (edges.min() < 0 or edges.max() >= nodes):
        raise ValueError(
            f"edges names nodes from {edges.min()} to {edges.max()}, but the state has {nodes} "
            f"rows. Number the nodes from 0 to {nodes - 1}."
        )
    return edges.T.ravel(), edges.T[::-1].ravel()


def _warn_of_repeats(edges: np.ndarray) -> None:
    pairs = np.sort(edges[edges[:, 0] != edges[:, 1]], 1).astype(np.int64)
    keys = pairs[:, 0] * (pairs.max(initial=0) + 1) + pairs[:, 1]  # One integer for each pair.
    repeats = len(pairs) - len(np.unique(keys))
    if repeats:
        checks.warn(
            f"{repeats:,} of the {len(edges):,} edges repeat another, and each repeat adds its "
            "weight again. If the list has both directions, halve it with "
            "edges[edges[:, 0] < edges[:, 1]]."
        )
