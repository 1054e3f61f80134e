"""Decides when two traced functions are the same program, so that one compilation serves both.

A `Closure` traces the user's function anew in every call, and jaxprs compare by address. As a
static argument of `jit`, a jaxpr would therefore compile again each time. `identity_of` gives a
key that compares by content.

Equal keys for different programs would run the wrong code, while different keys for equal
programs only cost a compilation. So what cannot be compared, such as the Python function in a
custom derivative's rule, equals only itself.
"""

from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, get_opaque_trace_state

# JAX's trace state outside all transformations, even if this module is imported inside one.
with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()

_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"


def identity_of(jaxpr: Jaxpr) -> Hashable:
    """A key that is equal for two jaxprs only if either can stand in for the other."""
    # Outside all transformations, nothing will be differentiated. Only the values must agree
    # then, and the rules of custom derivatives, which are new objects in each trace, are ignored.
    differentiable = get_opaque_trace_state() != _EAGER
    return differentiable, _jaxpr_key(jaxpr, differentiable)


def _jaxpr_key(jaxpr: Jaxpr, differentiable: bool) -> Hashable:
    """The program as nested tuples: its inputs, each equation, and its outputs."""
    # Variables are new objects in each trace, so they are numbered in the order of definition.
    numbers: dict[Var, int] = {}

    def define(variables: Sequence[Var]) -> Hashable:
        """Number these new variables, and return their types."""
        first = len(numbers)
        numbers.update({variable: first + i for i, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def operand_key(operand: Var | Literal) -> Hashable:
        if isinstance(operand, Literal):
            return operand.aval, _array_key(operand.val)
        return numbers[operand]

    parts = [define(jaxpr.constvars), define(jaxpr.invars)]
    for equation in jaxpr.eqns:
        parameters = dict(equation.params)
        if not differentiable and equation.primitive.name in _CUSTOM_DERIVATIVES:
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}  # The function, not its rule.
        parameter_keys = tuple(
            (name, _parameter_key(value, differentiable))
            for name, value in sorted(parameters.items())
        )
        operand_keys = tuple(map(operand_key, equation.invars))
        parts.append((equation.primitive, operand_keys, parameter_keys))
        parts.append(define(equation.outvars))
    return *parts, tuple(map(operand_key, jaxpr.outvars))


def _parameter_key(value: object, differentiable: bool) -> Hashable:
    """The key of a primitive's parameter, which may be a whole program, such as a loop's body."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        constants = _parameter_key(getattr(value, "consts", ()), differentiable)
        return _jaxpr_key(jaxpr, differentiable), constants
    if isinstance(value, tuple | list):
        return type(value), *(_parameter_key(part, differentiable) for part in value)
    if isinstance(value, np.ndarray | np.generic | float):
        return _array_key(value)
    try:
        hash(value)
    except TypeError:
        return _ByAddress(value)
    return type(value), value  # The type tells 1 from True.


def _array_key(value: object) -> Hashable:
    """Compares bit by bit: unlike with `==`, NaN equals itself, and 0.0 differs from −0.0."""
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


class _ByAddress:
    """Compares by address, and keeps its object alive so that no other takes that address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByAddress) and other.value is self.value
