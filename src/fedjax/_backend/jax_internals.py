"""All that fedjax knows of JAX beyond its public API. Look here first if a new JAX breaks it.

Each use has a test of its own in tests/backend/test_internals.py. Where JAX may change unnoticed,
what is not recognised takes the safe way: a compilation more, a warning more, or a message less.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
from jax import lax
from jax.experimental import checkify
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var, take_current_trace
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


def run_with_own_sums(
    program: TracedProgram, own_sum: Callable[[Array, tuple[int, ...]], Array], *arguments: Array
) -> list[Array]:
    """The program's results, with `own_sum(x, axes)` in place of each sum at its top level."""
    jaxpr, constants = open_program(program)
    values = dict(zip(jaxpr.invars, [*constants, *arguments], strict=True))
    for equation in jaxpr.eqns:
        inputs = list(dict.fromkeys(x for x in equation.invars if isinstance(x, Var)))
        outputs = [x for x in equation.outvars if type(x).__name__ != "DropVar"]
        operands = [values[x] for x in inputs]
        if equation.primitive is lax.reduce_sum_p and operands and outputs:
            values[outputs[0]] = own_sum(operands[0], equation.params["axes"])
            continue
        alone = jaxpr.replace(invars=inputs, outvars=outputs, eqns=[equation])
        values.update(zip(outputs, run_jaxpr(alone, *operands), strict=True))
    return [values[x] if isinstance(x, Var) else x.val for x in jaxpr.outvars]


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
