"""The core of `GraphDiffusion`: u' = A u − fidelity · (u − x) on the graph given to the call.

A wrapper calls `GraphInput.checked`, its `reweighted` and `GraphDiffusionCore.run` in turn. The
equation is linear: the layer's module weighs the edges once, from the input. That happens outside
any loop, so the module needs no `Purify`.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks, rounding
from fedjax._core.pytree import partition, replaced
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
from fedjax._layers.untrained import warn_of_hidden_modules
from fedjax._models.custom import Model
from fedjax._models.model import GridModel
from fedjax._problem.bounds import Bounded
from fedjax._problem.operator_problem import OperatorProblem
from fedjax._problem.operator_types import Matrix, Nonlinear
from fedjax._problem.rows import checked_mass, checked_valid
from fedjax._solvers.transient import solve_at
from fedjax._space.graph import GraphLaplacian, bounded_weights, degrees, require_nodes, subgraph

DEFAULT_TOLERANCE = 1e-4


class GraphInput(NamedTuple):
    """The arrays of one call. `mass` and `valid` have the shape (nodes,) or (*batch, nodes)."""

    x: AnyArray
    graph: GraphLaplacian | Matrix
    mass: AnyArray | None
    min_mass: float | None
    valid: AnyArray | None

    @classmethod
    def checked(
        cls,
        x: object,
        graph: GraphLaplacian | Matrix,
        features: int | None,
        *,
        mass: object = None,
        min_mass: float | None = None,
        valid: object = None,
    ) -> Self:
        """`x` must have the shape (*batch, nodes, features), with a batch that fits `graph`."""
        array, masked = checks.data_and_mask("x", x)
        if isinstance(graph, Nonlinear):
            raise TypeError(
                "graph must be a GraphLaplacian or a matrix, got a Nonlinear. For weights that "
                "depend on the input, give the layer a diffusivity."
            )
        batch = np.shape(graph.edges)[:-2] if isinstance(graph, GraphLaplacian) else ()
        if (
            array.ndim < 2
            or features not in (None, array.shape[-1])
            or batch not in ((), array.shape[:-2])
        ):
            raise ValueError(
                f"x has shape {array.shape}, but the layer takes (*batch, nodes, features) with "
                f"features={features or 'any'}, and the graph has the batch shape {batch}."
            )
        if isinstance(graph, GraphLaplacian):
            require_nodes(graph, array.shape[-2])
        elif isinstance(graph, list | tuple):
            graph = checks.real_array("graph", graph)
        rows = checked_valid(valid, masked, array.shape, array.shape[:-1])
        if mass is None:
            return cls(array, graph, None, None, rows)
        masses = checked_mass(mass, min_mass, rows, array.shape, array.shape[:-1])
        return cls(array, graph, masses.value, masses.least, rows)

    def reweighted(self, module: Callable[[Array], Array] | None) -> Self:
        """With each edge's weight multiplied by what `module` makes of its two ends."""
        graph = self.graph
        if not isinstance(graph, GraphLaplacian):
            if module is None:
                return self
            raise TypeError(
                "A layer with a diffusivity needs a GraphLaplacian: reweighting a matrix's links, "
                "which may be negative, can make it unstable. Pass fedjax.GraphLaplacian(edges, "
                "weights), or leave out diffusivity."
            )
        edges, weights = jnp.asarray(graph.edges), bounded_weights(graph)
        # Stacking graphs that each have a single weight gives weights of the batch's shape.
        if np.ndim(weights) and np.shape(weights) == edges.shape[:-2]:
            weights = jnp.broadcast_to(jnp.asarray(weights)[..., None], edges.shape[:-1])
        if module is not None:
            x = self.x if self.valid is None else jnp.where(self.valid[..., None], self.x, 0)
            g = _edge_diffusivity(module, x, edges)
            weights = g * jnp.broadcast_to(jnp.asarray(weights, g.dtype), g.shape)
        return self._replace(graph=replaced(graph, weights=weights))

    def leaves_with_batch(self) -> list[bool]:
        """For each leaf, whether it has the batch's axes. All samples share the others."""
        graph = [False] * len(jax.tree.leaves(self.graph))
        if isinstance(self.graph, GraphLaplacian):
            graph = [np.ndim(self.graph.edges) > 2, np.ndim(self.graph.weights) > 1]
        rest = jax.tree.leaves((self.mass, self.min_mass, self.valid))
        return [self.x.ndim > 2, *graph, *(np.ndim(leaf) > 1 for leaf in rest)]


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
            fidelity = rounding.at_most(checks.real_array("fidelity", self.fidelity), max_fidelity)
            self.__dict__.update(fidelity=checks.number("fidelity", fidelity))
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
            remedy = "Raise max_fidelity if it is on that bound, or freeze it, which also allows 0."
            logit = number.to_parameter(self.settings.fidelity, remedy)
            parameters[number.parameter_name] = per_feature("fidelity", logit, features)
        return parameters

    def current_fidelity(self, parameters: Parameters) -> Array | None:
        if self.settings.fidelity is None:
            return None
        if "fidelity" in self.timing.frozen:
            return jnp.asarray(self.settings.fidelity)
        return self._learned_fidelity.value(parameters)

    def run(self, parameters: Parameters, given: GraphInput, time: ArrayLike | None) -> Array:
        """Diffuse a `reweighted` batch, for `time` or the layer's own."""
        settings = self.settings
        tau_max = self._step_limit(given.graph)
        if settings.dtype is not None:
            given = given._replace(x=given.x.astype(settings.dtype))
        shape = (*given.x.shape[:-2], given.x.shape[-1])
        duration = self.timing.time_of_call(parameters, time, shape)

        def run_sample(sample: GraphInput, time: Array, fidelity: Array | None) -> Array:
            options = StepSettings(tolerance=settings.tolerance).options()
            x, graph, mass, min_mass, valid = sample
            if settings.tolerance == DEFAULT_TOLERANCE:
                # Whoever passes half precision, and asks for no tolerance, needs no warning of it.
                x = x.astype(checks.working_dtype(x.dtype))
            problem = OperatorProblem.checked(
                graph,
                x,
                tau_max=tau_max,
                mass=mass,
                min_mass=min_mass,
                valid=valid,
                has_tolerance=options.tolerance is not None,
            )
            if fidelity is not None:
                problem = problem.with_fidelity(Bounded(fidelity, settings.max_fidelity))
            result = solve_at(problem, Bounded(time, duration.bound), options).astype(
                sample.x.dtype
            )
            if tau_max is None or not isinstance(graph, GraphLaplacian):
                return result
            within = checks.in_range(degrees(subgraph(graph, len(x), valid), len(x)), 1 / tau_max)
            return guards.guard(result, within, "A node's weighted degree exceeds max_degree.")

        has_batch = given.leaves_with_batch()

        def run_batch(given: GraphInput, time: AnyArray, fidelity: Array | None) -> Array:
            # What all samples share is closed over, and so stays concrete if it is.
            own, sample_of = partition(given, has_batch)

            def run(own: list[Array], time: Array) -> Array:
                return run_sample(sample_of(own), time, fidelity)

            for _ in shape[:-1]:
                run = jax.vmap(run)
            return run(own, jnp.broadcast_to(time, shape))

        # On an explicit mesh, `vmap` wants all its arguments sharded alike, so leave that mesh.
        arguments = (given, duration.value, self.current_fidelity(parameters))
        arrays, combine = partition(arguments, [*map(_may_be_sharded, jax.tree.leaves(arguments))])
        return with_auto_sharding(lambda arrays: run_batch(*combine(arrays)), arrays, like=given.x)

    def _step_limit(self, graph: GraphLaplacian | Matrix) -> float | None:
        """The longest stable explicit step, or None if it can be found from the graph.

        The spectral radius is at most twice the largest degree, so 2 / ρ ≥ 1 / `max_degree`.
        """
        if isinstance(graph, GraphLaplacian):
            is_known = np.ndim(graph.edges) == 2 and not checks.is_traced(graph.edges)
            if is_known or graph.normalize is not None:
                return None
            remedy = (
                "The edges are traced or batched, so their degrees cannot set the steps. "
                "Pass normalize='symmetric' to the graph, or give the layer a max_degree."
            )
        elif not callable(graph) and checks.is_concrete(graph):
            return None
        else:
            remedy = (
                "graph is a traced matrix or a function, so it cannot set the steps. Close over a "
                "concrete matrix, or give the layer a max_degree of abs(matrix).sum(1).max() / 2."
            )
        if self.settings.max_degree is None:
            raise ValueError(remedy)
        return 1 / self.settings.max_degree


def check_edge_module(module: object, frozen: Collection[str], *, is_trained: bool) -> None:
    """Refuse a layer's `diffusivity` that is no function, and warn of weights that it hides."""
    if module is not None and (not callable(module) or isinstance(module, GridModel | Model)):
        raise TypeError(
            "The diffusivity of a GraphDiffusion is a module from the features at an edge's two "
            f"ends to one number, got {type(module).__name__}. Give fixed weights to the graph, "
            "as GraphLaplacian(edges, weights). In Linen, the features are read from the input."
        )
    if not is_trained and "diffusivity" not in frozen:
        warn_of_hidden_modules("diffusivity", module)


def _may_be_sharded(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and (checks.is_traced(leaf) or len(leaf.devices()) > 1)


def _edge_diffusivity(module: Callable[[Array], Array], x: AnyArray, edges: Array) -> Array:
    """gᵢⱼ = (module([xᵢ, xⱼ]) + module([xⱼ, xᵢ])) / 2, with each term clipped to [0, 1].

    The mean makes g independent of the direction in which an edge is listed.
    """
    batch, features, count = x.shape[:-2], x.shape[-1], edges.shape[-2]

    def gather(x: Array, edges: Array) -> Array:
        both_directions = jnp.concatenate([edges, edges[..., ::-1]], -2)
        # One gather fetches them all: two ends for each of two directions of each edge.
        nodes = both_directions.reshape(*edges.shape[:-2], 4 * count, 1)
        nodes = jnp.broadcast_to(nodes, (*batch, 4 * count, 1))
        ends = jnp.take_along_axis(x, nodes, -2, mode="clip")
        return ends.reshape(*batch, 2 * count, 2 * features)

    ends = with_auto_sharding(gather, jnp.asarray(x), edges, like=x)
    shape = (*batch, 2 * count)
    g = module(ends)
    if g.shape not in (shape, (*shape, 1)):
        raise ValueError(
            f"diffusivity must give one number for each edge, of shape {(*shape, 1)}, but it "
            f"returned shape {g.shape}. End it in a linear layer with one output, and a sigmoid."
        )
    g = clip_to_unit_interval(g).reshape(shape)
    g = (g[..., :count] + g[..., count:]) / 2
    # On a normalised graph, the gradient in g grows as 1 / g. Close an edge before that overflows.
    limits = np.finfo(checks.working_dtype(g.dtype))
    return jnp.where((g > 0) & (g < limits.tiny / limits.eps), 0, g)
