"""The diffusion layer for graphs, without Flax."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import Function, Numbers, Unchecked
from fedjax._equation import guards
from fedjax._layers.learned import Learned, Parameters, for_each, unit_interval
from fedjax._layers.settings import Timing
from fedjax._problem.bounds import Bounded
from fedjax._problem.evolution import Evolution
from fedjax._space.graph import GraphLaplacian, degrees
from fedjax._time.plan import StepOptions


@dataclasses.dataclass(frozen=True)
class GraphSettings(Timing):
    """The static arguments of a `GraphDiffusion`."""

    fidelity: float | None = None
    max_fidelity: float = 1.0
    max_degree: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.allow_frozen("fidelity", "diffusivity")
        bound = checks.number("max_fidelity", self.max_fidelity, positive=True)
        if self.fidelity is not None:
            self.__dict__.update(fidelity=checks.number("fidelity", self.fidelity))
            checks.require_range("fidelity", self.fidelity, bound)
        if self.max_degree is not None:
            checks.number("max_degree", self.max_degree, positive=True)

    @property
    def _pull(self) -> Learned | None:
        learned = self.fidelity is not None and "fidelity" not in self.frozen
        return Learned("fidelity", self.max_fidelity) if learned else None

    def initial(self, features: int) -> dict[str, Numbers]:
        values = super().initial(features)
        if self._pull is not None:
            first = self._pull.parameter(self.fidelity, "Raise max_fidelity, or freeze it.")
            values[self._pull.key] = for_each("fidelity", first, features)
        return values

    def fidelity_from(self, parameters: Parameters) -> Array | None:
        if self._pull is not None:
            return self._pull.value(parameters)
        return None if self.fidelity is None else jnp.asarray(self.fidelity)

    def run(
        self, parameters: Parameters, x: Numbers, graph: GraphLaplacian, time: Unchecked
    ) -> Array:
        """Diffuse a checked batch on graphs with their final weights."""
        tau_max = None
        if graph.normalize is None and (np.ndim(graph.edges) > 2 or checks.is_traced(graph.edges)):
            if self.max_degree is None:
                raise ValueError(
                    "The edges are traced or batched, so their degrees cannot set the steps. "
                    "Pass normalize='symmetric' to the graph, or give the layer a max_degree."
                )
            tau_max = 1 / self.max_degree
        batch, fidelity = x.shape[:-2], self.fidelity_from(parameters)
        duration = self.duration(parameters, time, (*batch, x.shape[-1]))

        def one(x: Array, edges: Numbers, weights: Numbers, time: Array) -> Array:
            own = replaced(graph, edges=graph.edges if edges is None else edges, weights=weights)
            evolution = Evolution.pose(
                own, x, tau_max, None, None, StepOptions(tolerance=self.tolerance)
            )
            if fidelity is not None:
                evolution = evolution.pulled(Bounded(fidelity, self.max_fidelity))
            result = evolution.after(Bounded(time, duration.bound))
            if tau_max is None:
                return result
            within = checks.in_range(degrees(own, len(x)), 1 / tau_max)
            return guards.guard(result, within, "A node's weighted degree exceeds max_degree.")

        edges = graph.edges if np.ndim(graph.edges) > 2 else None
        axes = 0, None if edges is None else 0, 0 if np.ndim(graph.weights) > 1 else None, 0
        run: Function = one
        for _ in batch:
            run = jax.vmap(run, axes)
        x = x if self.dtype is None else x.astype(self.dtype)
        times = jnp.broadcast_to(duration.value, (*batch, x.shape[-1]))
        return run(x, edges, graph.weights, times)


def checked_features(x: Unchecked, graph: Unchecked, features: int | None) -> Numbers:
    x = checks.float_array("x", x)
    if not isinstance(graph, GraphLaplacian):
        raise TypeError(
            f"graph must be a GraphLaplacian, got a {type(graph).__name__}. "
            "Pass fedjax.GraphLaplacian(edges, normalize='symmetric')."
        )
    batch = np.shape(graph.edges)[:-2]
    if x.ndim < 2 or features not in (None, x.shape[-1]) or batch not in ((), x.shape[:-2]):
        raise ValueError(
            f"x has shape {x.shape}, but the layer takes (*batch, nodes, features) with "
            f"features={features or 'any'}, and the graph has the batch shape {batch}."
        )
    return x


def weighted(graph: GraphLaplacian, x: Numbers, module: Function | None) -> GraphLaplacian:
    """The graph with a weight for each edge, times what `module` makes of the edge's two ends."""
    edges, weights = jnp.asarray(graph.edges), graph.weights
    if np.ndim(weights) and np.shape(weights) == edges.shape[:-2]:  # Stacked single weights.
        weights = jnp.broadcast_to(jnp.asarray(weights)[..., None], edges.shape[:-1])
    if module is None:
        return replaced(graph, weights=weights)
    count = edges.shape[-2]
    pairs = jnp.concatenate([edges, edges[..., ::-1]], -2).reshape(*edges.shape[:-2], 4 * count, 1)
    pairs = jnp.broadcast_to(pairs, (*x.shape[:-2], 4 * count, 1))
    ends = jnp.take_along_axis(jnp.asarray(x), pairs, -2, mode="clip")
    shape = (*x.shape[:-2], 2 * count)
    g = module(ends.reshape(*shape, 2 * x.shape[-1]))
    if g.shape not in (shape, (*shape, 1)):
        raise ValueError(
            f"diffusivity must give one number for each edge, of shape {(*shape, 1)}, but it "
            f"returned shape {g.shape}. End it in a linear layer with one output, and a sigmoid."
        )
    g = unit_interval(g).reshape(*shape[:-1], 2, count).mean(-2)
    return replaced(graph, weights=g * jnp.broadcast_to(jnp.asarray(weights, g.dtype), g.shape))
