"""When two traced programs are the same, so that one compilation may serve both.

What cannot be compared, such as a custom derivative's rule, equals only itself.
"""

from collections.abc import Hashable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, get_opaque_trace_state

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def identity_of(jaxpr: Jaxpr) -> Hashable:
    # Outside all transformations nothing is differentiated, so only the values must agree.
    differentiable = get_opaque_trace_state() != _EAGER
    return differentiable, _program(jaxpr, differentiable)


def _program(jaxpr: Jaxpr, differentiable: bool) -> Hashable:
    numbers: dict[object, int] = {}

    def defined(variables: list) -> Hashable:
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def used(atoms: list) -> Hashable:
        return tuple(
            (atom.aval, _bytes(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            for atom in atoms
        )

    parts = [defined(jaxpr.constvars), defined(jaxpr.invars)]
    for equation in jaxpr.eqns:
        parameters = dict(equation.params)
        if not differentiable and equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        settings = tuple((k, _parameter(v, differentiable)) for k, v in sorted(parameters.items()))
        parts.append((equation.primitive, used(equation.invars), settings))
        parts.append(defined(equation.outvars))
    return *parts, used(jaxpr.outvars)


def _parameter(value: object, differentiable: bool) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        constants = _parameter(getattr(value, "consts", ()), differentiable)
        return _program(jaxpr, differentiable), constants
    if isinstance(value, tuple | list):
        return type(value), *(_parameter(part, differentiable) for part in value)
    if isinstance(value, np.ndarray | np.generic | float):
        return _bytes(value)
    try:
        hash(value)
    except TypeError:
        return _Itself(value)
    return type(value), value


def _bytes(value: object) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


class _Itself:
    """Compares by address, and keeps its object alive so that no other takes that address."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value
