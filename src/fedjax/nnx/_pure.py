"""An NNX module as a pure function. `fedjax._layers.purify` says why a core needs one."""

from collections.abc import Callable

import jax
from flax import nnx

from fedjax._layers.purify import Args, Result


def purify(
    module: Callable[Args, Result], first_call: Callable[[], object]
) -> Callable[Args, Result]:
    """`module` as it is now, as a function without side effects that a loop can call.

    The module itself is called once. So its batch statistics, its dropout key and what it sows
    move on as if it were called alone.
    """
    if not isinstance(module, nnx.Module):
        return module
    # The snapshot comes first, so that each cycle sees the state that `first_call` saw.
    graphdef, state = nnx.split(nnx.clone(module))
    variables = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, nnx.Variable))
    if any(isinstance(v, nnx.Variable) and (v.hijax or v.ref) for v in variables):
        # JAX itself tracks such variables, so reading one in the loop would be an effect.
        state = nnx.with_vars(state, hijax=False, ref=False)
    first_call()

    def pure(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        # Whatever the call changes, it changes in a copy that is then dropped.
        return nnx.merge(graphdef, state, copy=True)(*args, **kwargs)

    return pure
