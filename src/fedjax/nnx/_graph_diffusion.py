"""`GraphDiffusion` for NNX: a wrapper around `GraphDiffusionCore`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from fedjax._layers.graph_diffusion import (
    DEFAULT_TOLERANCE,
    GraphDiffusionCore,
    GraphInput,
    GraphSettings,
    check_edge_module,
)
from fedjax._layers.initial import InitialNumber
from fedjax._layers.learned import LearnedNumber, Parameters
from fedjax._layers.settings import with_clear_keywords
from fedjax._layers.timing import TimeSettings
from fedjax._problem.operator_types import Matrix
from fedjax._space.graph import GraphLaplacian
from fedjax.nnx._shared import TimedModule


class GraphDiffusion(TimedModule):
    """A layer that spreads node features along a graph's edges, for a learned time.

    It solves u' = A u / mass − fidelity · (u − x), starting from its input x, with a time for each
    feature. The parameters are `time_logit` and, if there is a `fidelity`, `fidelity_logit`. Each
    learned value is its upper bound times the sigmoid of its parameter. The layer is stable for any
    parameters, including those of its module.

    Args:
        features: The number of features, which is the length of the input's last axis.
        diffusivity: A module that predicts a factor for each edge's weight. It maps the features at
            the edge's two ends, concatenated to 2 · `features` values, to one number. That is
            clipped to [0, 1], and averaged over the edge's two directions.
        time: The diffusion time from which training starts. Give one number, or one for each
            feature. By default it is `max_time / 4`.
        max_time: The upper bound of the learned time. It sets the number of steps, and so the cost.
        fidelity: The initial rate at which the result is pulled back towards the input. By default
            there is no such pull.
        max_fidelity: The upper bound of the learned fidelity.
        frozen: The values that should not be learned: `"time"`, `"fidelity"` or both.
        tolerance: The error to allow, as ‖error‖₂ / ‖x‖₂. This bound is guaranteed.
        max_degree: An upper bound on the sum of the edge weights at any node. You need it for a
            graph that is not normalised, if its edges are traced or batched. You also need it for a
            traced matrix, where it bounds half of each row's sum of absolute values.
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
        rngs: This is accepted but not used, because the initial parameters are not random.

    Examples:
        >>> graph = fedjax.GraphLaplacian([[0, 1], [1, 2]], normalize="random_walk")
        >>> fedjax.nnx.GraphDiffusion(1, time=7.0)([[4], [0], [0]], graph).round(1).ravel()
        Array([1., 1., 1.], dtype=float32)
    """

    def __init__(
        self,
        features: int,
        *,
        diffusivity: Callable[[Array], Array] | None = None,
        time: ArrayLike | None = None,
        max_time: float = 8.0,
        fidelity: float | None = None,
        max_fidelity: float = 1.0,
        frozen: str | tuple[str, ...] = (),
        tolerance: float | None = DEFAULT_TOLERANCE,
        max_degree: float | None = None,
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        rngs: nnx.Rngs | None = None,
    ) -> None:
        timing = TimeSettings(time=time, max_time=max_time, frozen=frozen)
        settings = GraphSettings(
            fidelity=fidelity,
            max_fidelity=max_fidelity,
            max_degree=max_degree,
            tolerance=tolerance,
            dtype=dtype,
        )
        core = GraphDiffusionCore(timing=timing, settings=settings)
        is_trained = isinstance(diffusivity, nnx.Module)
        check_edge_module(diffusivity, timing.frozen, is_trained=is_trained)

        self.features, self.diffusivity = features, diffusivity
        self._store_timing(timing)
        self.tolerance = settings.tolerance
        self.dtype = settings.dtype
        self.fidelity = self._fidelity_to_store(settings)
        self.max_fidelity = settings.max_fidelity
        self.max_degree = settings.max_degree
        self._create_parameters(core.initial_parameters(features), param_dtype)

    def _assign(self, name: str, value: Any) -> Any:
        if name != "fidelity":
            return super()._assign(name, value)
        settings = GraphSettings(fidelity=value, max_fidelity=self.max_fidelity)
        if value is not None and "fidelity" not in self.frozen:
            if "fidelity_logit" not in self._names:
                raise self._needs_new_module(name)
            # With the time frozen, the fidelity is the only parameter of this core.
            core = GraphDiffusionCore(timing=TimeSettings(frozen="time"), settings=settings)
            self._set_parameters(core.initial_parameters(self.features))
        return self._fidelity_to_store(settings)

    def _fidelity_to_store(self, settings: GraphSettings) -> float | None:
        if settings.fidelity is None or "fidelity" in self.frozen:
            return settings.fidelity
        return InitialNumber(settings.fidelity)

    def _learned_settings(self, parameters: Parameters) -> dict[str, PyTree]:
        settings = super()._learned_settings(parameters)
        if self.fidelity is not None and "fidelity_logit" in parameters:
            settings["fidelity"] = LearnedNumber("fidelity", self.max_fidelity).value(parameters)
        return settings

    @with_clear_keywords
    def __call__(
        self,
        x: ArrayLike,
        graph: GraphLaplacian | Matrix,
        *,
        time: ArrayLike | None = None,
        mass: ArrayLike | None = None,
        min_mass: float | None = None,
        valid: ArrayLike | None = None,
    ) -> Array:
        """Diffuse `x` along the edges of `graph`, and return an array of the same shape.

        Args:
            x: The node features, of shape (*batch, nodes, features).
            graph: One graph for the whole batch, or one for each sample. Pad the lists of edges to
                the same length with self-loops or zero weights. A layer without a `diffusivity`
                also takes any matrix that `evolve` does.
            time: A time to use for this call instead of the learned one. It must not exceed
                `max_time`, and must broadcast against (*batch, features).
            mass: The area or capacity of each node, which must be positive. It is a number, or has
                the shape (nodes,) or (*batch, nodes).
            min_mass: A lower bound on `mass`, as a Python number. You need it when JAX traces the
                masses.
            valid: A boolean mask of the nodes to use, of shape (nodes,) or (*batch, nodes). Nothing
                flows to or from the others. They may hold NaN, and come back unchanged.
        """
        given = GraphInput.checked(
            x, graph, self.features, mass=mass, min_mass=min_mass, valid=valid
        )
        given = given.reweighted(self.diffusivity)
        return GraphDiffusionCore.from_module(self).run(self._parameters(), given, time)

    def current_fidelity(self) -> Array | None:
        """The fidelity that the parameters stand for, if the layer has one."""
        return GraphDiffusionCore.from_module(self).current_fidelity(self._parameters())

    def current_graph(
        self, x: ArrayLike, graph: GraphLaplacian, *, valid: ArrayLike | None = None
    ) -> GraphLaplacian:
        """`graph` with the weights that the layer would use for `x`."""
        given = GraphInput.checked(x, graph, self.features, valid=valid)
        # A clone, so that looking does not move the module's state on.
        return cast(GraphLaplacian, given.reweighted(nnx.clone(self).diffusivity).graph)
