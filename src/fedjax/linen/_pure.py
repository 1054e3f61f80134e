"""A bound Linen module as a function that a loop can call."""

import copy
from collections.abc import Callable

import flax.linen as nn
from flax.core import lift
from jaxtyping import PyTree

from fedjax._core.types import Function


def pure(module: Function, first_call: Callable[[], object]) -> Function:
    """`module` as it is now, without side effects.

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
        first_call()
        return _frozen(module)
    function = _frozen(module)
    if module.scope.mutable:
        first_call()
    return function


def _frozen(module: nn.Module) -> Function:
    """Lifting finds all the variables that `module` reads, whichever module owns them."""
    functions = []

    def transform(call: Function, scopes: PyTree) -> None:
        counters = copy.deepcopy([scope.rng_counters for scope in scopes])

        def keep(make_scopes: Function, _: Function, variables: PyTree, rngs: PyTree) -> PyTree:
            def function(*arguments: PyTree, **options: PyTree) -> PyTree:
                copies = make_scopes(variables, rngs)
                for scope, counter in zip(copies, copy.deepcopy(counters), strict=True):
                    scope.rng_counters = counter
                return call(copies, arguments, options)

            functions.append(function)
            return None, ()

        lift.pack(keep, [True], [True], [True])(scopes)

    def call(module: Function, arguments: PyTree, options: PyTree) -> PyTree:
        return module(*arguments, **options)

    nn.transforms.lift_direct_transform(transform, (call,), module)
    return functions[0]
