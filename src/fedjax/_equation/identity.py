"""Decides when two traced functions are the same program, so that one compilation serves both.

A `Closure` traces the user's function anew in every call, and jaxprs compare by address. As a
static argument of `jit`, a jaxpr would therefore compile again each time. `identity_of` gives a
key that compares by content.

Equal keys for different programs would run the wrong code, while different keys for equal
programs only cost a compilation. So what cannot be compared equals only itself.

The rule of a custom derivative, such as that of `jax.nn.relu`, is a new Python function in each
trace. It is compared by what it does: a program that is differentiated n times can stand in for
another if the two agree in their values and in their first n derivatives.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var, subjaxprs
from jaxtyping import Array

from fedjax._core.jax_internals import (
    Tracer,
    is_program,
    open_program,
    run_jaxpr,
    without_derivative_rule,
)


def identity_of(jaxpr: Jaxpr, order: int | None) -> Hashable:
    """A key that is equal for two jaxprs only if either can stand in for the other.

    Args:
        order: How many times the program will be differentiated, or None if that is not known.
    """
    if order is not None and _has_rules(jaxpr):
        # A rule may fail in a derivative that nobody asks for, or close over a tracer. Whatever
        # goes wrong here, comparing the rules by address is still right.
        with contextlib.suppress(Exception):
            return tuple(_derivative_key(jaxpr, n) for n in range(order + 1))
    return _jaxpr_key(jaxpr, with_rules=True)


def _has_rules(jaxpr: Jaxpr) -> bool:
    """Whether the program calls a custom derivative, at any depth."""
    here = any(without_derivative_rule(equation) for equation in jaxpr.eqns)
    return here or any(map(_has_rules, subjaxprs(jaxpr)))


def _derivative_key(jaxpr: Jaxpr, order: int) -> Hashable:
    """The key of the values of the program's derivative of that order."""
    if order == 0:
        return _jaxpr_key(jaxpr, with_rules=False)
    function: Callable[..., Sequence[Array]] = functools.partial(run_jaxpr, jaxpr)
    for _ in range(order):
        function = functools.partial(_pull_back, function)
    derivative = jax.make_jaxpr(function)(*(variable.aval for variable in jaxpr.invars))
    return _parameter_key(derivative, with_rules=False)


def _pull_back(function: Callable[..., Sequence[Array]], *arguments: Array) -> list[Array]:
    """The VJP of `function`. Only its program matters, so the results serve as cotangents."""

    def floating(arrays: Sequence[Array]) -> list[Array]:
        return [x for x in arrays if jnp.issubdtype(x.dtype, jnp.inexact)]

    results, pullback = jax.vjp(lambda *xs: floating(function(*xs)), *arguments)
    return floating(pullback(results))


def _jaxpr_key(jaxpr: Jaxpr, with_rules: bool) -> Hashable:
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

    parts = [define(jaxpr.invars)]
    for equation in jaxpr.eqns:
        parameters: Mapping[str, object] = equation.params
        if not with_rules:
            parameters = without_derivative_rule(equation) or parameters
        parameter_keys = tuple(
            (name, _parameter_key(value, with_rules)) for name, value in sorted(parameters.items())
        )
        operand_keys = tuple(map(operand_key, equation.invars))
        # An equation keeps the scoped settings under which it was traced, and is lowered under
        # them. `threefry_partitionable`, for one, changes which random numbers a key gives.
        settings_key = _parameter_key(equation.ctx, with_rules)
        parts.append((equation.primitive, operand_keys, parameter_keys, settings_key))
        parts.append(define(equation.outvars))
    return *parts, tuple(map(operand_key, jaxpr.outvars))


def _parameter_key(value: object, with_rules: bool) -> Hashable:
    """The key of a primitive's parameter, which may be a whole program, such as a loop's body."""
    if is_program(value):
        jaxpr, constants = open_program(value)
        return _jaxpr_key(jaxpr, with_rules), _parameter_key(constants, with_rules)
    if isinstance(value, tuple | list):
        return type(value), *(_parameter_key(part, with_rules) for part in value)
    if isinstance(value, np.ndarray | np.generic | float):
        return _array_key(value)
    if isinstance(value, jax.Array) and _is_small_and_concrete(value):
        return _array_key(value)
    try:
        hash(value)
    except TypeError:
        return _ByAddress(value)
    return type(value), value  # The type tells 1 from True.


def _is_small_and_concrete(array: Array) -> bool:
    """Whether a key can hold the array's bytes. A large one is cheaper to compare by address."""
    if isinstance(array, Tracer) or jnp.issubdtype(array.dtype, jax.dtypes.extended):
        return False
    return array.size <= 4096 and array.is_fully_addressable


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
