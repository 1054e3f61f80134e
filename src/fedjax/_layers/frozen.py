"""Finds what looks learnable in a layer's diffusivity, but is out of the layer's reach."""

import functools
import inspect
from collections.abc import Iterator
from types import CellType

import jax

from fedjax._core import checks

_DEPTH = 4


def warn_of_hidden_modules(name: str, value: object) -> None:
    for part in _parts(value, _DEPTH):
        if _has_parameters(part):
            checks.warn(
                f"{name} holds a {type(part).__name__} that is not among the layer's parameters, "
                f"so it will not be trained. Make {name} itself a Flax module of the layer's kind, "
                f"or give the diffusivity to the call. If you mean it, pass frozen={name!r}."
            )
            return


def warn_of_array(name: str, value: object) -> None:
    if (isinstance(value, jax.Array) and not checks.is_traced(value)) or _has_parameters(value):
        checks.warn(
            f"{name} is a JAX array, but the layer keeps it as a constant. "
            f"Pass learn={name!r} to train it, or frozen={name!r} if you mean that."
        )


def _has_parameters(value: object) -> bool:
    """Whether it is a module or a variable, of any library, with arrays that are not traced."""
    if not (callable(value) or hasattr(value, "get_metadata")) or jax.tree_util.all_leaves([value]):
        return False
    leaves = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array)]
    return bool(leaves) and not checks.is_traced(leaves)


def _parts(value: object, depth: int) -> Iterator[object]:
    """`value`, and all that it closes over."""
    yield value
    inner: list[object] = []
    if isinstance(value, functools.partial):
        inner = [value.func, *value.args, *value.keywords.values()]
    elif inspect.ismethod(value):
        inner = [value.__self__]
    elif inspect.isfunction(value) and not str(value.__module__).startswith(("jax.", "flax.")):
        inner = [value.__globals__.get(name) for name in value.__code__.co_names]
        inner += [*(value.__defaults__ or ()), *map(_contents, value.__closure__ or ())]
    elif isinstance(value, list | tuple | dict):
        inner = list(value.values() if isinstance(value, dict) else value)
    for part in inner if depth else ():
        yield from _parts(part, depth - 1)


def _contents(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # Its variable has no value yet.
        return None
