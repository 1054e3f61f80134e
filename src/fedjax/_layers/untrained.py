"""Warns of what looks trainable in a layer's diffusivity, but is not among its parameters.

With `diffusivity=lambda x: network(x)`, for one, Flax never sees `network`. The layer would run,
and training would silently leave those weights as they are.
"""

import functools
import inspect
from collections.abc import Iterator
from types import CellType

import jax

from fedjax._core import checks

# How many closures, partials and containers deep to search. It also ends any cycle among them.
_SEARCH_DEPTH = 4


def warn_of_hidden_modules(name: str, value: object) -> None:
    """Warn if `value`, which the layer does not train, is a module or refers to one."""
    for part in _reachable(value, _SEARCH_DEPTH):
        if _has_parameters(part):
            checks.warn(
                f"{name} holds a {type(part).__name__} that is not among the layer's parameters, "
                f"so it will not be trained. Make {name} itself a Flax module of the layer's kind, "
                f"or give the diffusivity to the call. If you mean it, pass frozen={name!r}."
            )
            return


def warn_of_constant_array(name: str, value: object) -> None:
    """Warn if a model's number, which the layer does not learn, is a JAX array or a variable."""
    is_concrete_array = isinstance(value, jax.Array) and not checks.is_traced(value)
    if is_concrete_array or _has_parameters(value):
        checks.warn(
            f"{name} is a JAX array, but the layer keeps it as a constant. "
            f"Pass learn={name!r} to train it, or frozen={name!r} if you mean that."
        )


def _has_parameters(value: object) -> bool:
    """Whether it is a module or a variable, of any library, with concrete arrays.

    Traced arrays do not count: a transformation further out may well be training them.
    """
    is_variable = hasattr(value, "get_metadata")  # As an `nnx.Variable` has.
    if not (callable(value) or is_variable) or jax.tree_util.all_leaves([value]):
        return False
    arrays = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array)]
    return bool(arrays) and not checks.is_traced(arrays)


def _reachable(value: object, depth: int) -> Iterator[object]:
    """`value`, and all that it refers to through at most `depth` references."""
    yield value
    if depth:
        for part in _references(value):
            yield from _reachable(part, depth - 1)


def _references(value: object) -> list[object]:
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__self__]
    if inspect.isfunction(value) and not str(value.__module__).startswith(("jax.", "flax.")):
        used_globals = [value.__globals__.get(name) for name in value.__code__.co_names]
        closed_over = [_contents(cell) for cell in value.__closure__ or ()]
        return [*used_globals, *(value.__defaults__ or ()), *closed_over]
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else []


def _contents(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # Its variable has no value yet.
        return None
