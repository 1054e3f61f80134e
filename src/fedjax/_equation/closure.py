"""A user's function as a pytree, whose leaves are the arrays that it closes over.

Users pass Python functions as diffusivities and operators, and those often capture arrays, such
as a network's weights. Left as it is, such a function has two faults:

- A primitive or a custom derivative differentiates only its arguments, not what a function among
  them has captured.
- `jit` compares functions by address, so a new `lambda` in each call would compile each time.

`Closure.trace` splits the function into the captured arrays, which become ordinary arguments, and
a static program that compares by content.
"""

import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, get_opaque_trace_state
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from fedjax._backend.sharding import varying_like, with_explicit_sharding
from fedjax._core.jax_internals import (
    ShapedArray,
    names_an_axis,
    open_program,
    pending_derivatives,
    primitives_in,
    run_jaxpr,
)
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray
from fedjax._equation.identity import identity_of

# What the function returns: an array, or any pytree of arrays, such as a model or an operator.
Result = TypeVar("Result")

# While a function is traced: JAX's trace state, and how often that function will be differentiated.
# It may return a model that holds another function, which is then differentiated as often.
_enclosing = contextvars.ContextVar[tuple[object, int | None]]("enclosing", default=(None, None))


@dataclasses.dataclass(frozen=True)
class _Program(Generic[Result]):
    """The static part of a `Closure`. Two are equal if their `identity` is."""

    identity: Hashable = dataclasses.field(repr=False)
    # From the captured arrays and then the arguments, to the leaves of the result.
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    abstract_result: Result = dataclasses.field(compare=False)


@pytree
class Closure(Generic[Result]):
    """A function of arrays, traced once. It takes only arrays of the types it was traced for."""

    # `_backend/sharding.py`, which cannot import this class, recognises it by this field's name.
    captured: list[AnyArray]
    program: _Program[Result] = static()

    @classmethod
    def trace(
        cls,
        name: str,
        function: Callable[..., Result],
        *arguments: AnyArray | ShapedArray | jax.ShapeDtypeStruct,
    ) -> "Closure[Result]":
        """Trace `function` for arrays with the shape, dtype and sharding of `arguments`.

        `name` is the keyword under which the user passed the function, for the error message.
        """
        state, order = _enclosing.get()
        if state is None or state != get_opaque_trace_state():
            order = pending_derivatives()

        # JAX caches traces by function, and would miss a captured array that has since been
        # replaced. This new function is never in that cache.
        def traced(*arguments: Array) -> Result:
            token = _enclosing.set((get_opaque_trace_state(), order))
            try:
                return function(*arguments)
            finally:
                _enclosing.reset(token)

        try:
            closed, abstract_result = jax.make_jaxpr(traced, return_shape=True)(*arguments)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"{name} is a function that JAX cannot trace. Write it with jax.numpy, without "
                "NumPy, SciPy or an `if` on its argument. For a SciPy operator, pass its matrix."
            ) from error
        except Exception as error:
            if type(error).__name__ not in ("TraceContextError", "JaxTransformError"):  # Flax's.
                raise
            raise TypeError(
                f"{name} calls a Flax module that changes its state, as Dropout and BatchNorm do "
                "in training, or that creates its parameters. But an equation must be the same "
                "each time it is evaluated. Put the module into evaluation mode, as with "
                "module.eval(), and draw any random mask outside the function. In Linen, call "
                "module.apply with the parameters."
            ) from error
        # The jaxpr's constants are the captured arrays, and may be tracers. Turn them into leading
        # arguments, so that the static program, which `jit` keeps in its cache, holds no tracer.
        jaxpr, captured = open_program(closed)
        _require_arrays(name, captured)
        # The result's structure holds its static fields, of which the jaxpr knows nothing.
        identity = identity_of(jaxpr, order), jax.tree.structure(abstract_result)
        return cls(captured=captured, program=_Program(identity, jaxpr, abstract_result))

    @property
    def abstract_result(self) -> Result:
        """What the function returns, with a `jax.ShapeDtypeStruct` in place of each array."""
        return self.program.abstract_result

    @property
    def has_effects(self) -> bool:
        """Whether the program has JAX effects, as when it calls back or names an axis of `vmap`."""
        return bool(self.program.jaxpr.effects)

    @property
    def has_side_effects(self) -> bool:
        """Whether it has an effect other than naming an axis."""
        return not all(map(names_an_axis, self.program.jaxpr.effects))

    @property
    def named_axes(self) -> list[Hashable]:
        """The axes of a `vmap` or a `shard_map` that it names, as `lax.pmean` does."""
        return [getattr(x, "name") for x in self.program.jaxpr.effects if names_an_axis(x)]  # noqa: B009

    @property
    def has_forward_mode(self) -> bool:
        """Whether `jax.jvp` is sure to accept it."""
        refused = {"custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}
        return not refused & primitives_in(self.program.jaxpr)

    def reads(self, position: int) -> bool:
        """Whether the argument at this position occurs in the program."""
        jaxpr = self.program.jaxpr
        variable = jaxpr.invars[len(self.captured) + position]
        uses = itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
        return any(use is variable for use in uses)

    def __call__(self, *arguments: ArrayLike | None) -> Result:
        """The result. None may stand for an argument that the function does not read."""
        jaxpr = self.program.jaxpr
        types = tuple(cast(ShapedArray, variable.aval) for variable in jaxpr.invars)
        arrays = [
            jnp.zeros(kind.shape, kind.dtype)
            if x is None
            else varying_like(jnp.asarray(x, kind.dtype), kind)
            for x, kind in zip(arguments, types[len(self.captured) :], strict=True)
        ]
        # The caller may have left its mesh axes to the compiler since the function was traced,
        # but the jaxpr still expects the explicit shardings of that time.
        evaluate = with_explicit_sharding(functools.partial(run_jaxpr, jaxpr), types)
        leaves = evaluate(*self.captured, *arrays)
        return jax.tree.unflatten(jax.tree.structure(self.abstract_result), leaves)


def time_type(state_type: ShapedArray | jax.ShapeDtypeStruct) -> ShapedArray:
    """The type of the t that a user's function gets, beside states of this type."""
    # It lies on the states' mesh, so that a function of t alone is called as one of u is.
    assert isinstance(state_type, ShapedArray)
    return state_type.update(shape=(), sharding=state_type.sharding.update(spec=PartitionSpec()))


def _require_arrays(name: str, captured: list[AnyArray]) -> None:
    """Refuse a captured value of a type that a library has added to JAX."""
    for value in captured:
        if not isinstance(value, jax.Ref) and not isinstance(jax.typeof(value), ShapedArray):
            raise TypeError(
                f"{name} reads a {type(value).__name__}, which is no array. Read its value outside "
                "the function. For a module of hijax variables, call the copy "
                "nnx.with_vars(module, hijax=False), or give the module itself to a layer."
            )


def closures_in(tree: PyTree) -> list[Closure[object]]:
    """The outermost closures anywhere in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Closure))
    return [node for node in nodes if isinstance(node, Closure)]
