"""What all records of a layer's settings share.

A wrapper keeps each setting as a plain attribute, as Flax's own modules do. The core groups them
into frozen dataclasses, such as `GridSettings` and `TimeSettings`, whose fields have the same
names. Each checks its values in `__post_init__`, and writes their normal forms through
`__dict__`, since a frozen dataclass refuses assignment.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, cast

import jax.numpy as jnp
from jax.typing import DTypeLike

from fedjax._core import checks

Method = TypeVar("Method", bound=Callable[..., Any])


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


def with_clear_keywords(call: Method) -> Method:
    """A layer's `__call__`, which refuses an unknown keyword in public names, and with a remedy."""
    known = list(inspect.signature(call).parameters)[1:]

    @functools.wraps(call)
    def checked_call(self: object, *arguments: object, **keywords: object) -> Any:
        for name in keywords.keys() - known:
            layer = type(self).__name__
            remedy = f"A call takes {', '.join(known)}."
            if name in inspect.signature(type(self).__init__).parameters:
                remedy = (
                    f"It is a setting, so give it when you build the layer: {layer}({name}=...)."
                )
            raise TypeError(
                f"A call of {layer} got an unexpected keyword argument {name!r}. {remedy}"
            )
        return call(self, *arguments, **keywords)

    return cast(Method, checked_call)
