"""`GraphDiffusion` for Linen: a wrapper around `GraphDiffusionCore`."""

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
from fedjax._problem.operator_types import Matrix
from fedjax._space.graph import GraphLaplacian
from fedjax.linen._shared import Layer, declare_parameters, existing_parameters


class GraphDiffusion(Layer):
    """As `fedjax.nnx.GraphDiffusion`, with `features` read from the input."""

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
        """Diffuse `x`, of shape (*batch, nodes, features), as NNX's layer does."""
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
