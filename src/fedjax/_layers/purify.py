"""The one thing that a core needs from Flax: a module as a pure function.

A nonlinear diffusion calls its diffusivity in every cycle, inside a JAX loop. A Flax module cannot
be called there, since it may create variables, update batch statistics or draw a dropout key. Each
wrapper therefore hands its core a `Purify`, from `nnx/_pure.py` or `linen/_pure.py`.
"""

from collections.abc import Callable
from typing import ParamSpec, Protocol, TypeVar

Args = ParamSpec("Args")
Result = TypeVar("Result")


class Purify(Protocol):
    def __call__(
        self, module: Callable[Args, Result], first_call: Callable[[], object]
    ) -> Callable[Args, Result]:
        """`module` in its present state, as a function without side effects.

        What is no Flax module is returned as it is.

        Args:
            first_call: Calls the real module, outside the loop and for its side effects alone.
                So its state moves on once for each call of the layer, however many cycles run.
        """
        ...
