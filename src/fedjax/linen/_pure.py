"""A bound Linen module as a pure function. `fedjax._layers.purify` says why a core needs one.

This is the only file that reads Linen's internals, so look here first if a new Flax breaks a layer.

A bound module keeps its variables and random keys in a mutable `Scope`, which refuses to be used
under a JAX transformation that began after it was made. The public way out, `unbind` and `apply`,
takes along only the module's own variables. It loses those of a module that it shares with another
owner, and restarts its random streams. Linen's own transformations, such as `nn.scan`, solve this
by *lifting*, and we borrow these parts of it:

- `nn.transforms.lift_direct_transform` finds the scopes of the module and of all modules that it
  holds, and gives a way to call it with other scopes in their place.
- `flax.core.lift.pack` takes the variables and keys out of those scopes, and gives a way to make
  fresh scopes from them.
- `Scope.rng_counters` counts the keys that a scope has drawn. The next key depends on the count.
- `Module.scope` is None until the module is bound, and `Scope.mutable` says what it may change.
"""

import copy
from collections.abc import Callable
from typing import TypeAlias

import flax.linen as nn
from flax.core import Scope, lift
from jaxtyping import PyTree

from fedjax._layers.purify import Args, Result

# From variables and random keys to fresh scopes that hold them.
_MakeScopes: TypeAlias = Callable[[PyTree, PyTree], list[Scope]]


def purify(
    module: Callable[Args, Result], first_call: Callable[[], object]
) -> Callable[Args, Result]:
    """`module` as it is now, as a function without side effects that a loop can call.

    The module itself is called once. So its variables are made, and its batch statistics,
    its dropout key and what it sows move on, as if it were called alone.
    """
    if not isinstance(module, nn.Module):
        return module
    if module.scope is None:
        raise TypeError(
            f"{type(module).__name__} is not bound, so it has no parameters. Give it to the "
            "layer's constructor, build it inside a module, or pass module.bind(variables)."
        )
    if module.is_initializing():
        first_call()  # Creates the variables that the snapshot needs.
        return _snapshot(module)
    # The snapshot comes first, so that each cycle sees the state that `first_call` saw.
    pure = _snapshot(module)
    if module.scope.mutable:  # Otherwise there is nothing that a call could update.
        first_call()
    return pure


def _snapshot(module: nn.Module) -> Callable[..., PyTree]:
    """A function that calls `module` in fresh copies of its present scopes.

    It poses as a lifted transformation. A real one would call the module and write its variables
    back. This one only keeps the means to call it later, and writes nothing.
    """
    # Lifting hands its parts to callbacks, so the result leaves through this list.
    snapshots: list[Callable[..., PyTree]] = []

    def call_module(module: nn.Module, args: PyTree, kwargs: PyTree) -> PyTree:
        return module(*args, **kwargs)

    def transform(
        call_in_scopes: Callable[[list[Scope], PyTree, PyTree], PyTree], scopes: list[Scope]
    ) -> None:
        saved_counters = copy.deepcopy([scope.rng_counters for scope in scopes])

        def keep(
            make_scopes: _MakeScopes, _repack: object, variables: PyTree, rngs: PyTree
        ) -> tuple[None, tuple[()]]:
            def pure(*args: PyTree, **kwargs: PyTree) -> PyTree:
                fresh_scopes = make_scopes(variables, rngs)
                # They would share the counters of the real scopes. With copies, every call draws
                # the same keys, and the real streams stay where they are.
                counters = copy.deepcopy(saved_counters)
                for scope, counter in zip(fresh_scopes, counters, strict=True):
                    scope.rng_counters = counter
                return call_in_scopes(fresh_scopes, args, kwargs)

            snapshots.append(pure)
            return None, ()  # No result, and no variables to write back.

        everything = [True]
        lift.pack(
            keep,
            in_variable_filters=everything,
            out_variable_filters=everything,
            rng_filters=everything,
        )(scopes)

    nn.transforms.lift_direct_transform(transform, (call_module,), module)
    return snapshots[0]
