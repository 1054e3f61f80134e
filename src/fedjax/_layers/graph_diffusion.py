"""The core of `GraphDiffusion`: u' = A u − fidelity · (u − x) on the graph given to the call.

A wrapper calls `checked_node_features`, `reweighted` and `GraphDiffusionCore.run` in turn. The
equation is linear: the layer's module weighs the edges once, from the input. That happens outside
any loop, so the module needs no `Purify`.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._layers.learned import (
    InitialParameters,
    LearnedNumber,
    Parameters,
    clip_to_unit_interval,
    per_feature,
)
from fedjax._layers.settings import Settings, require_freezable, require_result_dtype
from fedjax._layers.stepping import StepSettings
from fedjax._layers.timing import TimeSettings
from fedjax._problem.bounds import Bounded
from fedjax._problem.operator_problem import OperatorProblem
from fedjax._solvers.transient import solve_at
from fedjax._space.graph import GraphLaplacian, degrees


@dataclasses.dataclass(frozen=True, kw_only=True)
class GraphSettings(Settings):
    """The arguments of a `GraphDiffusion` other than its time and its module."""

    fidelity: float | None = None  # The initial one.
    max_fidelity: float = 1.0
    max_degree: float | None = None
    tolerance: float | None = None
    dtype: DTypeLike | None = None

    def __post_init__(self) -> None:
        StepSettings(tolerance=self.tolerance)  # Checks it.
        require_result_dtype(self.dtype)
        max_fidelity = checks.number("max_fidelity", self.max_fidelity, positive=True)
        if self.fidelity is not None:
            self.__dict__.update(fidelity=checks.number("fidelity", self.fidelity))
            checks.require_range("fidelity", self.fidelity, max_fidelity)
        if self.max_degree is not None:
            checks.number("max_degree", self.max_degree, positive=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GraphDiffusionCore:
    """Everything about a `GraphDiffusion` but its parameters and its module."""

    timing: TimeSettings
    settings: GraphSettings

    def __post_init__(self) -> None:
        require_freezable(self.timing.frozen, ["fidelity", "diffusivity", "time"])

    @classmethod
    def from_module(cls, module: object) -> Self:
        return cls(
            timing=TimeSettings.from_module(module), settings=GraphSettings.from_module(module)
        )

    @property
    def _learned_fidelity(self) -> LearnedNumber:
        return LearnedNumber("fidelity", self.settings.max_fidelity)

    def initial_parameters(self, features: int) -> InitialParameters:
        parameters = self.timing.initial_parameters(features)
        if self.settings.fidelity is not None and "fidelity" not in self.timing.frozen:
            number = self._learned_fidelity
            logit = number.to_parameter(self.settings.fidelity, "Raise max_fidelity, or freeze it.")
            parameters[number.parameter_name] = per_feature("fidelity", logit, features)
        return parameters

    def current_fidelity(self, parameters: Parameters) -> Array | None:
        if self.settings.fidelity is None:
            return None
        if "fidelity" in self.timing.frozen:
            return jnp.asarray(self.settings.fidelity)
        return self._learned_fidelity.value(parameters)

    def run(
        self, parameters: Parameters, x: AnyArray, graph: GraphLaplacian, time: ArrayLike | None
    ) -> Array:
        """Diffuse a checked batch on a `reweighted` graph, for `time` or the layer's own."""
        settings = self.settings
        tau_max = self._step_limit(graph)
        batch, features = x.shape[:-2], x.shape[-1]
        fidelity = self.current_fidelity(parameters)
        duration = self.timing.time_of_call(parameters, time, (*batch, features))

        def run_sample(
            x: AnyArray, own_edges: ArrayLike | None, weights: ArrayLike, time: Array
        ) -> Array:
            edges = graph.edges if own_edges is None else own_edges
            sample_graph = replaced(graph, edges=edges, weights=weights)
            options = StepSettings(tolerance=settings.tolerance).options()
            problem = OperatorProblem.checked(
                sample_graph, x, tau_max=tau_max, has_tolerance=options.tolerance is not None
            )
            if fidelity is not None:
                problem = problem.with_fidelity(Bounded(fidelity, settings.max_fidelity))
            result = solve_at(problem, Bounded(time, duration.bound), options)
            if tau_max is None:
                return result
            within = checks.in_range(degrees(sample_graph, len(x)), 1 / tau_max)
            return guards.guard(result, within, "A node's weighted degree exceeds max_degree.")

        # Edges that all samples share are closed over, and so stay concrete if they are.
        batched_edges = graph.edges if _has_batched_edges(graph) else None
        edges_axis = None if batched_edges is None else 0
        weights_axis = 0 if np.ndim(graph.weights) > 1 else None
        run_batch = run_sample
        for _ in batch:
            run_batch = jax.vmap(run_batch, in_axes=(0, edges_axis, weights_axis, 0))
        x = x if settings.dtype is None else x.astype(settings.dtype)
        times = jnp.broadcast_to(duration.value, (*batch, features))
        return run_batch(x, batched_edges, graph.weights, times)

    def _step_limit(self, graph: GraphLaplacian) -> float | None:
        """The longest stable explicit step, or None if it can be found from the graph.

        The spectral radius is at most twice the largest degree, so 2 / ρ ≥ 1 / `max_degree`.
        """
        if graph.normalize is not None:
            return None
        if not (_has_batched_edges(graph) or checks.is_traced(graph.edges)):
            return None
        if self.settings.max_degree is None:
            raise ValueError(
                "The edges are traced or batched, so their degrees cannot set the steps. "
                "Pass normalize='symmetric' to the graph, or give the layer a max_degree."
            )
        return 1 / self.settings.max_degree


def _has_batched_edges(graph: GraphLaplacian) -> bool:
    return np.ndim(graph.edges) > 2


def checked_node_features(x: object, graph: object, features: int | None) -> AnyArray:
    """`x` as a floating array of shape (*batch, nodes, features), whose batch fits `graph`."""
    array = checks.float_array("x", x)
    if not isinstance(graph, GraphLaplacian):
        raise TypeError(
            f"graph must be a GraphLaplacian, got a {type(graph).__name__}. "
            "Pass fedjax.GraphLaplacian(edges, normalize='symmetric')."
        )
    batch = np.shape(graph.edges)[:-2]
    if (
        array.ndim < 2
        or features not in (None, array.shape[-1])
        or batch not in ((), array.shape[:-2])
    ):
        raise ValueError(
            f"x has shape {array.shape}, but the layer takes (*batch, nodes, features) with "
            f"features={features or 'any'}, and the graph has the batch shape {batch}."
        )
    return array


def reweighted(
    graph: GraphLaplacian, x: AnyArray, module: Callable[[Array], Array] | None
) -> GraphLaplacian:
    """The graph with each edge's weight multiplied by what `module` makes of its two ends."""
    edges, weights = jnp.asarray(graph.edges), graph.weights
    # Stacking graphs that each have a single weight gives weights of the batch's shape.
    if np.ndim(weights) and np.shape(weights) == edges.shape[:-2]:
        weights = jnp.broadcast_to(jnp.asarray(weights)[..., None], edges.shape[:-1])
    if module is None:
        return replaced(graph, weights=weights)
    g = _edge_diffusivity(module, x, edges)
    return replaced(graph, weights=g * jnp.broadcast_to(jnp.asarray(weights, g.dtype), g.shape))


def _edge_diffusivity(module: Callable[[Array], Array], x: AnyArray, edges: Array) -> Array:
    """gᵢⱼ = (module([xᵢ, xⱼ]) + module([xⱼ, xᵢ])) / 2, with each term clipped to [0, 1].

    The mean makes g independent of the direction in which an edge is listed.
    """
    batch, features, count = x.shape[:-2], x.shape[-1], edges.shape[-2]
    both_directions = jnp.concatenate([edges, edges[..., ::-1]], -2)
    # One gather fetches them all: two ends for each of two directions of each edge.
    nodes = both_directions.reshape(*edges.shape[:-2], 4 * count, 1)
    nodes = jnp.broadcast_to(nodes, (*batch, 4 * count, 1))
    ends = jnp.take_along_axis(jnp.asarray(x), nodes, -2, mode="clip")
    shape = (*batch, 2 * count)
    g = module(ends.reshape(*shape, 2 * features))
    if g.shape not in (shape, (*shape, 1)):
        raise ValueError(
            f"diffusivity must give one number for each edge, of shape {(*shape, 1)}, but it "
            f"returned shape {g.shape}. End it in a linear layer with one output, and a sigmoid."
        )
    return clip_to_unit_interval(g).reshape(*batch, 2, count).mean(-2)
