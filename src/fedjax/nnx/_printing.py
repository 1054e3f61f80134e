"""Prints an NNX layer with the values that its parameters stand for, and not the initial ones."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from flax import nnx


@dataclasses.dataclass(frozen=True, repr=False)
class Text:
    """Prints as its text, without quotes."""

    text: str

    def __repr__(self) -> str:
        return self.text


def with_values(lines: Iterable[Any], values: Mapping[str, Text]) -> Iterator[Any]:
    """The lines of `__nnx_repr__`, with `values` in place of the attributes, or after them."""
    rest, attribute = dict(values), None
    for line in lines:
        if hasattr(line, "key"):  # The first line is the class's name.
            attribute = line
            if line.key in rest:
                line = dataclasses.replace(line, value=rest.pop(line.key))
        yield line
    for name, value in rest.items():
        yield dataclasses.replace(attribute, key=name, value=value)  # type: ignore[type-var]


def stand_in(module: nnx.Module, values: Mapping[str, Text]) -> nnx.Module:
    """A shallow copy with `values` as attributes, for `nnx.display`, which reads `vars`."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **values)
    return copy
