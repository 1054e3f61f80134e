"""Diffusion along the edges of a graph.

`GraphLaplacian` is the user's checked description. `graph_operator` turns it into an `Operator`
once the state, and so the number of nodes, is known.
"""

from __future__ import annotations

from types import ModuleType
from typing import Literal, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from fedjax._core import checks, rounding
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._equation.operator import Operator, WithMass
from fedjax._space.hubs import Copies
from fedjax._space.matrix import along_rows
from fedjax._space.neighbours import Neighbours

Normalization = Literal["symmetric", "random_walk"]

_OUT_OF_RANGE = (
    "Traced weights must lie in [0, max_weight], and an edge whose weight is not 0 must name rows "
    "of u."
)


@pytree
class GraphLaplacian:
    """An undirected graph to diffuse on, for `evolve`, `trajectory` and `GraphDiffusion`.

    It stands for the operator (A u)ᵢ = Σⱼ wᵢⱼ (uⱼ − uᵢ). That is A = W − D, where W holds the edge
    weights and D the weighted degrees. The state has one row for each node, and any further axes
    are channels. A node without edges keeps its value.

    Self-loops and edges of weight zero have no effect, so you can pad a list of edges with either.
    An edge of weight zero may name any node, such as −1.

    The steps are chosen from the degrees and `max_weight`, so the weights may be traced and
    learned. If the edges are traced too, either normalise the graph, or give `evolve` a `tau_max`
    of 1 over the largest weighted degree.

    Args:
        edges: The pairs of nodes, as integers of shape (edges, 2). List each edge once, in either
            direction. For `GraphDiffusion`, batch axes may come first.
        weights: One weight for all edges, or one for each, in [0, `max_weight`].
        max_weight: An upper bound on the weights, as a Python number. A normalised graph needs
            none.
        normalize: How to normalise by the degrees, if at all. `"symmetric"` gives D^(−1/2) A
            D^(−1/2), and `"random_walk"` gives D⁻¹ A. Either has a spectral radius of at most 2, so
            nodes with many neighbours do not raise the number of steps.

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
        bound = _weight_bound(self)
        checks.require_range("weight", rounding.at_most(weights, bound), bound)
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

    @property
    def keeps_constants(self) -> bool:
        return True

    def transposed(self, v: Array) -> Array:
        return self(v)


def graph_operator(graph: GraphLaplacian, u: AnyArray, valid: AnyArray | None = None) -> Operator:
    """The operator for states like `u`. What is concrete stays in NumPy, and compiles nothing."""
    if np.ndim(graph.edges) != 2:
        raise ValueError(
            f"edges has shape {np.shape(graph.edges)}, which is a batch of graphs. "
            "Map over it with jax.vmap, or pass it to GraphDiffusion."
        )
    nodes = len(u)
    graph = subgraph(graph, nodes, valid)
    xp: ModuleType = np if checks.is_concrete(graph) else jnp
    edges, weights = cast(AnyArray, graph.edges), xp.asarray(graph.weights, u.dtype)
    weights = _only(weights, edges[:, 0] != edges[:, 1])  # A loop must add to no degree.
    if graph.normalize is not None:
        weights = _fit_for_normalising(edges, weights, nodes)

    copies, starts = _split_hubs(edges, nodes)
    link_weights = xp.concatenate([weights, weights])
    if isinstance(starts, np.ndarray):
        ends = np.roll(starts, len(edges))
        laplacian = copies.around(Neighbours.of(starts, ends, link_weights, copies.size))
    else:
        laplacian = copies.around(_EdgeList(starts.reshape(2, len(edges)).T, weights))
    if graph.normalize is None:
        return laplacian

    degree: AnyArray
    if xp is np:
        degree = np.bincount(edges.T.ravel(), link_weights, nodes).astype(u.dtype)
    else:
        degree = copies.collect(jax.ops.segment_sum(link_weights, starts, copies.size))
    degree = along_rows(xp.where(degree > 0, degree, 1), u)
    if graph.normalize == "symmetric":
        return laplacian.congruent(_power(degree, -0.5))  # D^(−1/2) A D^(−1/2)
    return WithMass(laplacian, _power(degree, -1.0))  # D⁻¹ A


def subgraph(graph: GraphLaplacian, nodes: int, valid: AnyArray | None = None) -> GraphLaplacian:
    """`graph` with only the edges between two `valid` nodes, and one weight for each.

    The other edges are dropped, or get the weight 0 if it is not known which they are. What is
    traced could not be checked before, and makes the weights NaN if it is out of range.
    """
    require_nodes(graph, nodes)
    xp: ModuleType = np if checks.is_concrete(graph.edges) else jnp
    edges = xp.asarray(graph.edges).astype(np.intp if xp is np else np.int32)
    exists = (edges >= 0) & (edges < nodes)
    edges = xp.where(exists, edges, 0)
    is_open = exists = exists[:, 0] & exists[:, 1]
    if valid is not None:
        valid = valid if xp is np else jnp.asarray(valid)
        is_open = exists & valid[edges[:, 0]] & valid[edges[:, 1]]

    xp = np if checks.is_concrete((graph, valid)) else jnp
    given = xp.broadcast_to(xp.asarray(bounded_weights(graph)), len(edges))
    weights = xp.where(is_open, given, 0)
    if xp is jnp:
        ok = checks.in_range(weights, _weight_bound(graph)) & (exists | (given == 0))
        weights = rounding.capped(guards.guard(weights, ok, _OUT_OF_RANGE), _weight_bound(graph))
    if isinstance(is_open, np.ndarray) and not is_open.all():
        edges, weights = edges[is_open], weights[is_open]
    return replaced(graph, edges=edges, weights=weights)


def require_nodes(graph: GraphLaplacian, nodes: int) -> None:
    """Refuse concrete edges that name no row of the state, unless their weight may be 0."""
    if not checks.is_concrete(graph.edges):
        return
    edges = np.asarray(graph.edges)
    if checks.is_concrete(graph.weights):
        weights = np.asarray(graph.weights)
        edges = edges * (weights != 0).reshape(weights.shape + (1,) * (edges.ndim - weights.ndim))
    elif np.ndim(graph.weights) == edges.ndim - 1:
        return
    if edges.size and (edges.min() < 0 or edges.max() >= nodes):
        raise ValueError(
            f"edges names nodes from {edges.min()} to {edges.max()}, but the state has {nodes} "
            f"rows. Number the nodes from 0 to {nodes - 1}, and give padding the weight 0."
        )


def _fit_for_normalising(edges: AnyArray, weights: AnyArray, nodes: int) -> AnyArray:
    """The weights at a scale where degrees and their inverses fit the type. Normalising cancels it.

    The largest weight becomes 1, or more if that saves the smallest from underflow.
    """
    xp: ModuleType = np if isinstance(weights, np.ndarray) else jnp
    limits = np.finfo(weights.dtype)
    least = limits.tiny / limits.eps  # Times a difference in the state, a smaller one underflows.
    sizes = weights if xp is np else lax.stop_gradient(weights)
    sizes = xp.where(sizes >= limits.tiny, sizes, 0)
    largest = xp.where(sizes.any(), sizes.max(initial=0), 1)
    smallest = xp.where(sizes > 0, sizes, largest).min(initial=largest)
    reach = limits.tiny**0.25  # The rest of the type's range is left for the state.
    scale = largest * xp.clip(smallest / largest / reach**2, reach, 1)

    # The result jumps when an isolated node gains any weight, so its edges get no gradient.
    counts = xp.tile(sizes / scale > least, 2)
    is_linked: AnyArray
    if xp is np:
        is_linked = np.bincount(edges.T.ravel(), counts, nodes) > 0
    else:
        is_linked = jnp.zeros(nodes, bool).at[edges.T.ravel()].max(counts)
    return _only(weights / scale, is_linked[edges[:, 0]] & is_linked[edges[:, 1]])


def _only(weights: AnyArray, kept: AnyArray) -> AnyArray:
    """`weights` where they are `kept`, and otherwise 0. A guard's NaN stays everywhere."""
    xp: ModuleType = np if isinstance(weights, np.ndarray) else jnp
    return cast(AnyArray, xp.where(kept | xp.isnan(weights), weights, 0))


def _power(x: AnyArray, exponent: float) -> Array:
    """xᵉ, with the derivative e xᵉ / x in two factors, since xᵉ⁻¹ overflows long before xᵉ."""
    if isinstance(x, np.ndarray):
        return cast(Array, x**exponent)
    fixed = lax.stop_gradient(x)
    return fixed**exponent * (1 + (x - fixed) / fixed) ** exponent


def degrees(graph: GraphLaplacian, nodes: int) -> Array:
    """The sum of the weights on each node's edges, loops left out, for a `subgraph`."""
    edges = jnp.asarray(graph.edges)
    weights = jnp.where(edges[:, 0] == edges[:, 1], 0, jnp.asarray(graph.weights))
    copies, starts = _split_hubs(edges, nodes)
    return copies.collect(jax.ops.segment_sum(jnp.tile(weights, 2), starts, copies.size))


def _split_hubs(edges: AnyArray, nodes: int) -> tuple[Copies, AnyArray]:
    """The hubs' copies, and the new start of each link, in the order of `links_of`."""
    xp: ModuleType = np if isinstance(edges, np.ndarray) else jnp
    return Copies.of(edges.T.ravel(), xp.arange(2 * len(edges)), nodes)


def bounded_weights(graph: GraphLaplacian) -> AnyArray:
    """The weights in at least float32, with any excess that is only rounding taken back."""
    weights = checks.real_array("weights", graph.weights, empty=True)
    return rounding.at_most(weights, _weight_bound(graph))


def _weight_bound(graph: GraphLaplacian) -> float:
    return graph.max_weight if graph.normalize is None else np.inf


def links_of(graph: GraphLaplacian) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of a concrete `subgraph`'s edges, in one direction and then the other."""
    edges = np.asarray(graph.edges)
    return edges.T.ravel(), edges.T[::-1].ravel()


def _warn_of_repeats(edges: np.ndarray) -> None:
    is_link = (edges[:, 0] != edges[:, 1]) & (edges >= 0).all(1)
    pairs = np.sort(edges[is_link], 1).astype(np.int64)
    keys = pairs[:, 0] * (pairs.max(initial=0) + 1) + pairs[:, 1]  # One integer for each pair.
    repeats = len(pairs) - len(np.unique(keys))
    if not repeats:
        return
    remedy = (
        "To keep each pair once, whichever way it runs, pass np.unique(np.sort(edges, axis=1), "
        "axis=0). With return_index=True, that also tells which weights to keep."
    )
    ascends = edges[is_link, 0] < edges[is_link, 1]
    if np.array_equal(np.sort(keys[ascends]), np.unique(keys)):  # Then this loses no pair.
        remedy += " For this list, edges[edges[:, 0] < edges[:, 1]] does the same."
    checks.warn(
        f"{repeats:,} of the {len(edges):,} edges repeat another, and each repeat adds its weight "
        f"again. {remedy}"
    )
