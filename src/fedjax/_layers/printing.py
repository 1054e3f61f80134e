"""The text with which a printed layer shows the values that it has learned."""

from typing import Any

import jax
import numpy as np

from fedjax._core import checks
from fedjax._layers.modules import model_attributes


def has_values(parameters: dict[str, Any]) -> bool:
    """Whether all are arrays that can be read here. An abstract or traced layer's are not."""
    are_arrays = all(isinstance(x, jax.Array | np.ndarray) for x in parameters.values())
    return are_arrays and checks.is_concrete(parameters)


def brief(value: object) -> str:
    """An array, or a model that holds arrays, on one line and with five digits."""
    if attributes := model_attributes(value):
        parts = (f"{name}={brief(part)}" for name, part in attributes.items() if part is not None)
        return f"{type(value).__name__}({', '.join(parts)})"
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    formats: Any = {"all": lambda number: f"{float(number):.5g}"}
    text = np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=formats)
    return " ".join(text.split())
