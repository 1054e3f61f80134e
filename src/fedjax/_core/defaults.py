"""Default values that act as plain ones, but tell that the user has not chosen them."""

from typing import cast


class Unstated(int):
    """A whole number that deserves a warning where it is probably not what was meant."""


class _UnstatedTrue(Unstated):
    def __repr__(self) -> str:
        return "True"


TRUE_BY_DEFAULT = cast(bool, _UnstatedTrue(1))
TWO_BY_DEFAULT: int = Unstated(2)


def is_unstated(value: object) -> bool:
    return isinstance(value, Unstated)
