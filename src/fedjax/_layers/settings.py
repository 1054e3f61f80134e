"""What all records of a layer's settings share.

A wrapper keeps each setting as a plain attribute, as Flax's own modules do. The core groups them
into frozen dataclasses, such as `GridSettings` and `TimeSettings`, whose fields have the same
names. Each checks its values in `__post_init__`, and writes their normal forms through
`__dict__`, since a frozen dataclass refuses assignment.
"""

import dataclasses
from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
from jax.typing import DTypeLike

from fedjax._core import checks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A record that can be read from the attributes of a wrapper."""

    @classmethod
    def from_module(cls, module: object) -> Self:
        """A field that `module` lacks keeps its default."""
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(**{name: getattr(module, name) for name in names if hasattr(module, name)})


def as_names(value: str | tuple[str, ...]) -> tuple[str, ...]:
    """`frozen` or `learn` as a tuple. Users may give a single name without one."""
    return (value,) if isinstance(value, str) else tuple(value)


def require_freezable(frozen: Iterable[str], freezable: Iterable[str]) -> None:
    """Refuse a name in `frozen` that the layer does not know."""
    choices = dict.fromkeys(freezable)  # Without repeats, and in order, for the message.
    for name in frozen:
        checks.require_choice("frozen", name, choices)


def require_result_dtype(dtype: DTypeLike | None) -> None:
    if dtype is not None and not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a floating type or None, got {dtype}.")
