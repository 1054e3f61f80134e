"""A loop whose gradient stores about 2√count carries, and recomputes the rest."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Carry = TypeVar("Carry")

# Up to here, a second level would save too little to pay for its recomputation.
_SINGLE_LEVEL = 12


def plain_loop(body: Callable[[Carry, Any], Carry], carry: Carry, count: int) -> Carry:
    """`carry = body(carry, index)` for each index below `count`."""
    if count == 1:
        return body(carry, 0)
    return lax.scan(lambda c, index: (body(c, index), None), carry, jnp.arange(count))[0]


def checkpointed_loop(body: Callable[[Carry, Any], Carry], carry: Carry, count: int) -> Carry:
    """As `plain_loop`, but a gradient keeps nothing from inside `body`."""
    if count == 1:
        return body(carry, 0)
    if count <= _SINGLE_LEVEL:
        return plain_loop(jax.checkpoint(body, prevent_cse=False), carry, count)
    length = math.ceil(math.sqrt(count))

    def within_count(carry: Carry, index: Any) -> Carry:
        return lax.cond(index < count, body, lambda carry, _: carry, carry, index)

    def segment(carry: Carry, number: Any) -> Carry:
        step = jax.checkpoint(within_count, prevent_cse=False)
        return plain_loop(lambda c, index: step(c, number * length + index), carry, length)

    return plain_loop(jax.checkpoint(segment, prevent_cse=False), carry, math.ceil(count / length))
