"""A user's function as a pytree, whose leaves are the arrays that it closes over.

That exposes captured parameters to custom derivatives, and lets `jit` recognise a
closure that it has compiled before.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array

from fedjax._base.pytree import pytree, static
from fedjax._base.sharding import as_traced


@dataclasses.dataclass(frozen=True)
class _Program:
    identity: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    result: Any = dataclasses.field(compare=False)


@pytree
class Closure:
    """A function of one array, traced once."""

    captured: list[Any]
    program: _Program = static()

    @classmethod
    def trace(cls, function: Callable[[Array], Any], argument: Any, origin: Any) -> "Closure":
        """Trace `function`, which wraps the user's `origin`, for arrays like `argument`."""
        # JAX caches traces by function, and would miss a captured array that was rebound.
        closed, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
        identity = (
            getattr(origin, "__code__", type(origin)),  # Decides custom derivatives.
            str(closed.jaxpr),
            tuple(map(id, _inner_constants(closed.jaxpr))),
            tuple(variable.aval for variable in closed.jaxpr.invars),
            jax.tree.structure(result),
        )
        return cls(list(closed.consts), _Program(identity, closed.jaxpr, result))

    @property
    def result(self) -> Any:
        """What the function returns, with shapes and types in place of arrays."""
        return self.program.result

    def __call__(self, argument: Array) -> Any:
        jaxpr = self.program.jaxpr

        def evaluate(captured: list[Any], argument: Array) -> list[Array]:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, captured))(argument)

        types = [variable.aval for variable in jaxpr.constvars], jaxpr.invars[-1].aval
        leaves = as_traced(evaluate, types)(self.captured, argument)
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """Arrays baked into nested programs, which the printed jaxpr does not show."""
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(dict(equation.params)):
            if hasattr(inner, "eqns"):
                yield from getattr(inner, "consts", ())
                yield from _inner_constants(inner)
