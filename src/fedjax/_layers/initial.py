"""The value from which a learned number started, for an NNX layer to keep as an attribute.

Flax counts every plain attribute as part of a module's structure. But two layers that differ only
in where their training began must have one structure, or they could not be averaged, and would each
be compiled. So these act as the numbers that they are, except that they all equal each other.
"""

from collections.abc import Sequence
from typing import Any


class _Initial:
    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Initial) or super().__eq__(other) is True

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


class InitialNumber(_Initial, float):
    """One for all features."""


class InitialNumbers(_Initial, Sequence[float]):
    """One for each feature. It is no tuple, because Flax would take a tuple apart."""

    def __init__(self, values: tuple[float, ...]) -> None:
        self._values = values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Initial) or self._values == other

    __hash__ = _Initial.__hash__

    def __getitem__(self, index: Any) -> Any:
        return self._values[index]

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def as_initial(value: float | tuple[float, ...]) -> InitialNumber | InitialNumbers:
    return InitialNumbers(value) if isinstance(value, tuple) else InitialNumber(value)
