"""Frozen dataclasses that JAX can trace, batch and differentiate."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax

from fedjax._base.types import Tree

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not one of its inputs."""
    return dataclasses.field(metadata={"is_static": lambda value: True}, **options)


def static_if(test: Callable[[Any], bool], **options: Any) -> Any:
    """A field that is static if the value that it is given passes `test`."""
    return dataclasses.field(metadata={"is_static": test}, **options)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def replaced(node: T, **changes: Any) -> T:
    """A copy of `node` with `changes`, which are not checked."""
    node = copy.copy(node)
    node.__dict__.update(changes)
    node.__dict__["_leaves"] = node.__dict__.get("_leaves", frozenset()) - changes.keys()
    return node


@dataclass_transform(frozen_default=True, field_specifiers=(static, static_if))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unlike with `jax.tree_util.register_dataclass`, rebuilding a tree skips `__post_init__`:
    gradients and `in_axes` share a model's type, but would not pass its checks.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]

    def flatten(node: T) -> tuple[list[Any], Any]:
        children: dict[str, Any] = {}
        constants: dict[str, Any] = {}
        # What was a leaf stays one, whatever a `tree.map` has put in its place.
        leaves = node.__dict__.get("_leaves", ())
        for field in fields:
            value, test = getattr(node, field.name), field.metadata.get("is_static")
            is_static = test is not None and field.name not in leaves and test(value)
            (constants if is_static else children)[field.name] = value
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in children.items()]
        return keyed, (tuple(children), tuple(constants.items()))

    def unflatten(structure: Any, children: Any) -> T:
        names, constants = structure
        node = object.__new__(cls)
        node.__dict__.update(zip(names, children, strict=True))
        node.__dict__.update(constants, _leaves=frozenset(names))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def chosen(tree: Tree, flags: Sequence[bool]) -> tuple[list[Any], Callable[[list[Any]], Tree]]:
    """The leaves whose flag is set, and a function that rebuilds `tree` around others like them."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = list(zip(leaves, flags, strict=True))

    def rebuild(values: list[Any]) -> Tree:
        given = iter(values)
        return structure.unflatten([next(given) if flag else leaf for leaf, flag in pairs])

    return [leaf for leaf, flag in pairs if flag], rebuild
