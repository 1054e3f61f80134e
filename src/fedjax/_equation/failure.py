"""Why a solve or a simulation has given no result. A compiled loop reports that as a number."""

import enum
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from fedjax._core import checks
from fedjax._equation import guards


class Failure(enum.IntEnum):
    """Where several hold, the greatest is the one to report."""

    NONE = 0
    ROUNDING = 1  # The error has stopped falling.
    OUT_OF_CYCLES = 2  # It would take too many cycles, or too many steps in time.
    OUT_OF_ROOM = 3  # A derivative cannot record so many steps.
    NOT_FINITE = 4
    BLOW_UP = 5
    BAD_TIMES = 6
    NOT_UNIQUE = 7
    NO_WAY_OUT = 8

    def where(self, condition: Array) -> Array:
        """This failure's code if `condition` holds anywhere, and else that of `NONE`."""
        return jnp.any(condition).astype(jnp.int32) * int(self)


def known_failure(code: Array) -> Failure | None:
    """The worst failure of a batch, or None if the code is traced."""
    return Failure(np.max(code).item()) if checks.is_concrete(code) else None


def nan_if_failed(code: Array, messages: Mapping[Failure, str], dtype: DTypeLike) -> Array:
    """For each sample 1, or NaN if it has failed. `checkify` then gives the failure's message."""
    rules = [(code != int(kind), message) for kind, message in messages.items()]
    return guards.guard_by_rules(jnp.ones_like(code, dtype), rules)
