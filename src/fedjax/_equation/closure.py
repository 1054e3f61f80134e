"""A user's function as a pytree, whose leaves are the arrays that it closes over.

That exposes captured parameters to custom derivatives, and lets `jit` recognise a
closure that it has compiled before.
"""

import dataclasses
from collections.abc import Callable, Hashable

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from fedjax._backend.sharding import with_explicit_sharding
from fedjax._core.pytree import pytree, static
from fedjax._core.types import Numbers
from fedjax._equation.identity import identity_of


@dataclasses.dataclass(frozen=True)
class _Program:
    identity: Hashable = dataclasses.field(repr=False)
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    result: PyTree = dataclasses.field(compare=False)


@pytree
class Closure:
    """A function of one array, traced once."""

    captured: list[Numbers]
    program: _Program = static()

    @classmethod
    def trace(cls, name: str, function: Callable[[Array], PyTree], argument: Numbers) -> "Closure":
        """Trace `function`, which came as the argument `name`, for arrays like `argument`."""
        try:
            # JAX caches traces by function, and would miss a captured array that was rebound.
            closed, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"{name} is a function that JAX cannot trace. Write it with jax.numpy, without "
                "NumPy, SciPy or an `if` on its argument. For a SciPy operator, pass its matrix."
            ) from error
        # With its constants turned into arguments, the program holds on to no tracer.
        inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
        jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
        identity = identity_of(jaxpr), jax.tree.structure(result)
        return cls(list(closed.consts), _Program(identity, jaxpr, result))

    @property
    def result(self) -> PyTree:
        """What the function returns, with shapes and types in place of arrays."""
        return self.program.result

    @property
    def has_effects(self) -> bool:
        """Whether it names an axis of `vmap`, or has a callback."""
        return bool(self.program.jaxpr.effects)

    def __call__(self, argument: Array) -> PyTree:
        program = ClosedJaxpr(self.program.jaxpr, [])
        evaluate = with_explicit_sharding(jaxpr_as_fun(program), tuple(program.in_avals))
        leaves = evaluate(*self.captured, argument)
        return jax.tree.unflatten(jax.tree.structure(self.result), leaves)


def closures_in(tree: PyTree) -> list[Closure]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Closure))
    return [node for node in nodes if isinstance(node, Closure)]
