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
        # With its constants turned into arguments, the program holds on to no tracer.
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
        return cls(list(closed.consts), _Program(identity, jaxpr, result))

    @property
    def result(self) -> Any:
        """What the function returns, with shapes and types in place of arrays."""
        return self.program.result

    def __call__(self, argument: Array) -> Any:
        program = ClosedJaxpr(self.program.jaxpr, [])
        evaluate = as_traced(jaxpr_as_fun(program), tuple(program.in_avals))
        leaves = evaluate(*self.captured, argument)
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """Arrays baked into nested programs, which the printed jaxpr does not show."""
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(dict(equation.params)):
            if hasattr(inner, "eqns"):
                yield from getattr(inner, "consts", ())
                yield from _inner_constants(inner)
