"""Keeps an offset in the data, as of temperatures in kelvin, out of the loops.

Diffusion sees only differences. But near 300, float32 has steps of 3e-5, and a long cycle amplifies
each rounding. That spoils the small differences which are left at the end, and gradients are made
of just those. So the loop runs on u − offset, and its backward pass on a cotangent without its own
offset.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.substitutes import call_as_constant


def common_offset(arrays: list[Array], counted: Array | None, axes: tuple[int, ...]) -> Array:
    """The offset that `arrays` share along `axes`, where they are `counted`. It has no derivative.

    The first array has the full shape, and the others broadcast against it.
    """

    def offset(counted: Array | None, arrays: list[Array]) -> Array:
        # Given a constant, XLA would reduce it while compiling, which takes seconds for a volume.
        arrays = lax.optimization_barrier(arrays)
        return _offset([jnp.broadcast_to(x, arrays[0].shape) for x in arrays], counted, axes)

    shape = [1 if axis in axes else size for axis, size in enumerate(arrays[0].shape)]
    like = jnp.zeros_like(arrays[0], shape=shape)
    return call_as_constant(offset, like, counted, arrays)


def _offset(arrays: list[Array], counted: Array | None, axes: tuple[int, ...]) -> Array:
    """The value nearest to zero, if all values lie within a factor of two of it. Otherwise 0.

    Then subtracting it is exact, by Sterbenz's lemma, and makes no value larger. Other data would
    gain less than one bit, and is left exactly as it is.
    """
    lows = [jnp.min(x, axes, keepdims=True, where=counted, initial=jnp.inf) for x in arrays]
    highs = [jnp.max(x, axes, keepdims=True, where=counted, initial=-jnp.inf) for x in arrays]
    low, high = functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)
    nearest = jnp.where(low > 0, low, high)
    is_narrow = (low <= high) & (high - low <= jnp.abs(nearest)) & ((low > 0) | (high < 0))
    return jnp.where(is_narrow, nearest, 0)


class Conservation(NamedTuple):
    """The law Σ mass · (u at time t − u at the start − t · source) = 0, summed over `axes`.

    It holds for all values of the equation's arrays. `mass` is zero outside the domain, and None
    stands for 1.
    """

    mass: Array | None
    source: Array | None
    axes: tuple[int, ...]


def without_cotangent_offset(end: Array, start: Array, time: Array, law: Conservation) -> Array:
    """`end`, with a VJP that sends only the small part of the cotangent ȳ back through the loop.

    Let the imbalance be the sum in `law`. It is always zero, so ⟨ȳ, end⟩ and ⟨ȳ, end⟩ − c ·
    imbalance have the same gradient for any c. In the second, `end` gets the cotangent ȳ − c ·
    mass, which is small if c is the offset of ȳ / mass. The rest goes straight to the start and the
    source.
    """
    change = end - start if law.source is None else end - start - time * law.source

    @jax.custom_vjp
    def attach(end: Array, imbalance: Array, mass: Array | None) -> Array:
        return end

    def backward(mass: Array | None, y_bar: Array) -> tuple[Array, Array, None]:
        if mass is None:
            c = _offset([y_bar], None, law.axes)
        else:
            c = _offset([y_bar / mass], mass > 0, law.axes)
        return y_bar, jnp.broadcast_to(-c, y_bar.shape), None

    attach.defvjp(lambda end, _, mass: (end, mass), backward)
    return attach(end, change if law.mass is None else law.mass * change, law.mass)
