"""Estimates how fast a user's reaction acts: the spectral radius of its Jacobian J."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.arrays import largest_size, noise_like


def estimated_rate(jacobian: Callable[[Array], Array], like: Array, is_scalar: bool) -> Array:
    """About ρ(J), from products of J or of its transpose with arrays `like` this one.

    A reaction of one channel has a diagonal J, whose entries a product with signs v reveals. With
    several channels, ‖J v‖ would depend on their units. In √(‖J³v‖ / ‖J v‖) those cancel, also
    where two channels only feed each other.
    """

    def product(v: Array) -> tuple[Array, Array]:
        result = jacobian(v)
        # An infinite slope, such as that of √u at 0, tells nothing about any finite change.
        result = jnp.where(jnp.isfinite(result), result, 0)
        return result, largest_size(result)

    noise = noise_like(like)
    v, size = product(jnp.where(noise < 0, -1, jnp.ones_like(noise)) if is_scalar else noise)
    if is_scalar:
        return size
    v, second = product(v / jnp.where(size > 0, size, 1))
    _, third = product(v / jnp.where(second > 0, second, 1))
    return jnp.sqrt(second) * jnp.sqrt(third)
