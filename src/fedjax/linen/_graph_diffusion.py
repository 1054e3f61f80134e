"""The diffusion layer on graphs for Linen."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers.graph_diffusion import GraphSettings, checked_features, weighted
from fedjax._space.graph import GraphLaplacian
from fedjax.linen._shared import created


class GraphDiffusion(nn.Module):
    """As `fedjax.nnx.GraphDiffusion`, with `features` read from the input."""

    diffusivity: Callable[[Array], Array] | None = None
    time: ArrayLike | None = None
    max_time: float = 8.0
    fidelity: float | None = None
    max_fidelity: float = 1.0
    frozen: str | tuple[str, ...] = ()
    tolerance: float | None = 1e-4
    max_degree: float | None = None
    dtype: DTypeLike | None = None
    param_dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, x: ArrayLike, graph: GraphLaplacian, *, time: ArrayLike | None = None
    ) -> Array:
        """Diffuse `x`, of shape (*batch, nodes, features), as NNX's layer does."""
        features, settings = checked_features(x, graph, None), GraphSettings.of(self)
        parameters = created(self, settings.initial(features.shape[-1]), self.param_dtype)
        return settings.run(parameters, features, self.current_graph(features, graph), time)

    def current_time(self) -> Array:
        """The diffusion time that the parameters stand for."""
        return jnp.asarray(GraphSettings.of(self).time_from(self.variables.get("params", {})))

    def current_fidelity(self) -> Array | None:
        """The fidelity that the parameters stand for, if the layer has one."""
        return GraphSettings.of(self).fidelity_from(self.variables.get("params", {}))

    def current_graph(self, x: ArrayLike, graph: GraphLaplacian) -> GraphLaplacian:
        """`graph` with the weights that the layer would use for `x`."""
        return weighted(graph, checked_features(x, graph, None), self.diffusivity)
