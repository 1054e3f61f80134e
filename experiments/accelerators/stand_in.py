"""Importing this lets fedjax load without jaxtyping, which it needs only for its annotations."""

import importlib.util
import sys
import types
from typing import Any

import jax


class _Annotation:
    """`Float[Array, "height width"]` and its like, without the type of the values or the shape."""

    def __class_getitem__(cls, item: Any) -> Any:
        return item[0] if isinstance(item, tuple) else Any


def _attribute(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return {"Array": jax.Array, "ArrayLike": jax.typing.ArrayLike}.get(name, _Annotation)


if "jaxtyping" not in sys.modules and importlib.util.find_spec("jaxtyping") is None:
    sys.modules["jaxtyping"] = types.ModuleType("jaxtyping")
    vars(sys.modules["jaxtyping"])["__getattr__"] = _attribute
