"""Frozen dataclasses that JAX can trace, batch and differentiate."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array, PyTree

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
    """A copy of `node` with `changes`. Unlike `dataclasses.replace`, it runs no checks."""
    node = copy.copy(node)
    node.__dict__.update(changes)
    node.__dict__["_leaves"] = node.__dict__.get("_leaves", frozenset()) - changes.keys()
    return node


@dataclass_transform(frozen_default=True, field_specifiers=(static, static_if, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unlike with `jax.tree_util.register_dataclass`, rebuilding a tree skips `__post_init__`:
    gradients and `in_axes` share a model's type, but would not pass its checks.

    NumPy arrays in its fields compare by content, so that a model can be a static argument.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    cls.__eq__, cls.__hash__ = _equal, _hash  # type: ignore[method-assign, assignment]
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    tests = {field.name: field.metadata.get("is_static", lambda _: False) for field in fields}
    _register(cls, lambda node: {name: test(getattr(node, name)) for name, test in tests.items()})
    return cls


def _content(node: Any) -> tuple[object, ...]:
    values = (getattr(node, field.name) for field in dataclasses.fields(node) if field.compare)
    return tuple(
        (x.dtype, x.shape, x.tobytes()) if isinstance(x, np.ndarray) else x for x in values
    )


def _equal(node: object, other: object) -> bool:
    return _content(node) == _content(other) if type(node) is type(other) else NotImplemented


def _hash(node: object) -> int:
    return hash(_content(node))


def register_by_attributes(cls: type) -> None:
    """Make `cls` a pytree, unless it is one. Attributes that hold floats or arrays are children."""

    def is_static(value: object) -> bool:
        leaves = jax.tree.leaves(value)
        return bool(leaves) and not any(isinstance(x, float) or hasattr(x, "dtype") for x in leaves)

    def kinds(node: object) -> dict[str, bool]:
        return {name: is_static(x) for name, x in sorted(vars(node).items()) if name != "_leaves"}

    with contextlib.suppress(ValueError):
        _register(cls, kinds)


def _register(cls: type, static_by_name: Callable[[Any], dict[str, bool]]) -> None:
    """Register `cls`, where `static_by_name(instance)` says of each attribute whether it is static.

    An attribute may be static or not by its value, but a tree's structure must not change under
    `jax.tree.map`, whatever that puts in a leaf's place. So a rebuilt instance remembers in
    `_leaves` which attributes were children, and those stay children.
    """

    def flatten(node: object) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], Hashable]:
        children: dict[str, PyTree] = {}
        constants: dict[str, Hashable] = {}
        known_children = node.__dict__.get("_leaves", ())
        for name, is_static in static_by_name(node).items():
            group = constants if is_static and name not in known_children else children
            group[name] = getattr(node, name)
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in children.items()]
        return keyed, (tuple(children), tuple(constants.items()))

    def unflatten(structure: Any, children: Iterable[PyTree]) -> object:
        names, constants = structure
        node: object = object.__new__(cls)
        node.__dict__.update(zip(names, children, strict=True))
        node.__dict__.update(constants, _leaves=frozenset(names))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def partition(tree: T, selected: Sequence[bool]) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """The selected leaves of `tree`, and `combine`, which rebuilds `tree` with others for them.

    To differentiate `f(tree)` in those leaves alone, differentiate `lambda x: f(combine(x))`.
    """
    leaves, structure = jax.tree.flatten(tree)
    pairs = list(zip(leaves, selected, strict=True))

    def combine(replacements: list[Array]) -> T:
        new = iter(replacements)
        return jax.tree.unflatten(structure, [next(new) if flag else old for old, flag in pairs])

    return [leaf for leaf, flag in pairs if flag], combine
