"""The weights that come with the package."""

import functools
from collections.abc import Callable
from importlib import resources

import numpy as np
from flax import nnx


@functools.cache
def trained(build: Callable[[nnx.Rngs], nnx.Module], name: str) -> tuple[nnx.GraphDef, nnx.State]:
    """The network that `build` makes, with `weights/NAME.npz`, as the arguments of `nnx.merge`.

    The first call may come from inside a user's `jit`. So the network is only built abstractly,
    and its parameters are NumPy arrays: the cache can never hold a tracer.
    """
    graph, parameters = nnx.split(nnx.eval_shape(lambda: build(nnx.Rngs(0))))
    path = resources.files("fedjax.pretrained") / "weights" / f"{name}.npz"
    with path.open("rb") as stream, np.load(stream) as file:
        arrays = nnx.map_state(
            lambda key, parameter: parameter.replace(file["/".join(map(str, key))]), parameters
        )
    return graph, arrays
