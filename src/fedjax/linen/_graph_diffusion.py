"""`GraphDiffusion` for Linen: a wrapper around `GraphDiffusionCore`."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers.graph_diffusion import (
    DEFAULT_TOLERANCE,
    GraphDiffusionCore,
    GraphInput,
    check_edge_module,
)
from fedjax._layers.learned import Parameters
from fedjax._layers.settings import with_clear_keywords
from fedjax._problem.operator_types import Matrix
from fedjax._space.graph import GraphLaplacian
from fedjax.linen._shared import Layer, declare_parameters, existing_parameters


class GraphDiffusion(Layer):
    """A layer that spreads node features along a graph's edges, for a learned time.

    This is the Linen form of `fedjax.nnx.GraphDiffusion`, which describes it in full and has the
    same parameters. It reads the number of features from its input. Pass the arguments by keyword.

    Args:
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
    """

    diffusivity: Callable[[Array], Array] | None = None
    time: ArrayLike | None = None
    max_time: float = 8.0
    fidelity: float | None = None
    max_fidelity: float = 1.0
    frozen: str | tuple[str, ...] = ()
    tolerance: float | None = DEFAULT_TOLERANCE
    max_degree: float | None = None
    dtype: DTypeLike | None = None
    param_dtype: DTypeLike = jnp.float32

    @nn.compact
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
        given = GraphInput.checked(x, graph, None, mass=mass, min_mass=min_mass, valid=valid)
        core = GraphDiffusionCore.from_module(self)
        is_trained = isinstance(self.diffusivity, nn.Module)
        check_edge_module(self.diffusivity, core.timing.frozen, is_trained=is_trained)
        initial = core.initial_parameters(features=given.x.shape[-1])
        parameters = declare_parameters(self, initial, self.param_dtype)
        return core.run(parameters, given.reweighted(self.diffusivity), time)

    @nn.nowrap
    def _learned_settings(self, parameters: Parameters) -> dict[str, object]:
        settings = super()._learned_settings(parameters)
        if "fidelity_logit" in parameters:
            settings["fidelity"] = GraphDiffusionCore.from_module(self).current_fidelity(parameters)
        return settings

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        timing = GraphDiffusionCore.from_module(self).timing
        return jnp.asarray(timing.current_time(existing_parameters(self)))

    def current_fidelity(self) -> Array | None:
        """The fidelity that the parameters stand for, if the layer has one."""
        return GraphDiffusionCore.from_module(self).current_fidelity(existing_parameters(self))

    def current_graph(
        self, x: ArrayLike, graph: GraphLaplacian, *, valid: ArrayLike | None = None
    ) -> GraphLaplacian:
        """`graph` with the weights that the layer would use for `x`."""
        given = GraphInput.checked(x, graph, None, valid=valid)
        return cast(GraphLaplacian, given.reweighted(self.diffusivity).graph)
