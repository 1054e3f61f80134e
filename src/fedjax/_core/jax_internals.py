"""All that fedjax knows of JAX beyond its public API. Look here first if a new JAX breaks it.

No other file imports `jax.core` or `jax.interpreters`. They take those names from here.

Each use has a test of its own in tests/backend/test_internals.py. Where JAX may change unnoticed,
what is not recognised takes the safe way: a compilation more, a warning more, or a message less.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
from jax.core import ShapedArray as ShapedArray
from jax.core import Tracer as Tracer
from jax.experimental import checkify
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var, take_current_trace
from jax.interpreters import ad as ad
from jax.interpreters import batching as batching
from jax.interpreters import mlir as mlir
from jaxtyping import Array

# What `jax.make_jaxpr` returns: a jaxpr with its constants. JAX 0.10 has the class `ClosedJaxpr`
# for that, which later releases merge into `Jaxpr`.
TracedProgram: TypeAlias = Any


def open_program(program: TracedProgram) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr that takes the program's constants as its leading arguments, and those constants."""
    jaxpr = program if isinstance(program, Jaxpr) else program.jaxpr
    constants = list(getattr(program, "consts", ()))
    if jaxpr.constvars:
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return jaxpr, constants


def is_program(value: object) -> bool:
    """Whether `value` is a jaxpr, with constants or without."""
    return isinstance(value, Jaxpr) or isinstance(getattr(value, "jaxpr", None), Jaxpr)


def run_jaxpr(jaxpr: Jaxpr, *arguments: Array) -> Sequence[Array]:
    """The results of a jaxpr from `open_program`."""
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def interpret(
    program: TracedProgram,
    rule: Callable[[JaxprEqn, list[Any]], list[Any] | None],
    to_array: Callable[[Any], Array],
    *arguments: Any,
) -> list[Any]:
    """The program's results, where `rule(operation, operands)` may stand in for each operation.

    A rule may return values of any kind, or None to leave the operation to JAX, which gets the
    operands through `to_array`. Calls of jitted functions are entered, but not loops or branches.
    """
    jaxpr, constants = open_program(program)
    values = dict(zip(jaxpr.invars, [*constants, *arguments], strict=True))

    def read(x: Any) -> Any:
        return values[x] if isinstance(x, Var) else x.val

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        if equation.primitive.name == "jit":
            results = interpret(equation.params["jaxpr"], rule, to_array, *operands)
        elif (results := rule(equation, operands)) is None:  # type: ignore[assignment]
            inputs = list(dict.fromkeys(x for x in equation.invars if isinstance(x, Var)))
            alone = jaxpr.replace(invars=inputs, outvars=equation.outvars, eqns=[equation])
            results = list(run_jaxpr(alone, *(to_array(values[x]) for x in inputs)))
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def primitives_in(program: TracedProgram) -> set[str]:
    """The names of all operations, those within calls, loops and branches included."""
    names = set()
    for equation in open_program(program)[0].eqns:
        names.add(equation.primitive.name)
        for value in jax.tree.leaves(list(equation.params.values())):
            names |= primitives_in(value) if is_program(value) else set()
    return names


def without_derivative_rule(equation: JaxprEqn) -> Mapping[str, object] | None:
    """For the call of a custom derivative, the parameters that decide its value. Else None."""
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return {"call_jaxpr": equation.params["call_jaxpr"]}
    return None


def pending_derivatives() -> int | None:
    """How many times the code that runs now is being differentiated.

    None if that is still open, as under `jit`, whose program may be differentiated later.
    """
    orders = {"JVPTrace": 1, "LinearizeTrace": 1, "BatchTrace": 0}
    with take_current_trace() as trace:
        count = 0
        while type(trace).__name__ in orders:
            count += orders[type(trace).__name__]
            trace = getattr(trace, "parent_trace", None)
        return count if type(trace).__name__ == "EvalTrace" else None


def names_an_axis(effect: object) -> bool:
    """Whether `effect` only notes that a program uses a named axis, as `lax.pmean` does."""
    return type(effect).__name__ == "NamedAxisEffect"


class CheckifiablePrimitive(Primitive):
    """A primitive that may carry a `call_jaxpr`, which checkify then runs in its place.

    When checkify meets a primitive with that parameter, it rewrites the program so that its errors
    become results. Then it binds the primitive again, with the new function in `subfuns`.
    """

    multiple_results = True

    def is_high(self, *_: Any, **__: Any) -> bool:
        return (
            False  # We never lower `call_jaxpr`, so JAX need not look for high-level types in it.
        )

    def bind(self, *operands: Array, **parameters: Any) -> list[Array]:
        if "subfuns" in parameters:
            (checkified,) = parameters["subfuns"]
            return checkified.call_wrapped(*operands)
        return super().bind(*operands, **parameters)


@functools.cache
def checkify_looks_inside() -> bool:
    """Whether this JAX keeps the protocol. If not, bad values still give NaN, but no message."""
    probe = CheckifiablePrimitive("fedjax_probe")
    probe.def_abstract_eval(lambda ok, **_: [ok])

    def check(ok: Array) -> list[Array]:
        checkify.debug_check(ok, "")
        return [ok]

    def call(ok: Array) -> list[Array]:
        return probe.bind(ok, call_jaxpr=jax.make_jaxpr(check)(ok))

    try:
        error, _ = jax.eval_shape(checkify.checkify(call), True)
    except Exception:
        return False
    return bool(jax.tree.leaves(error))
