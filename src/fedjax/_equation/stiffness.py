"""Estimates how fast a user's reaction acts: the spectral radius of its Jacobian J."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core.arrays import largest_size, noise_like

# Each further channel costs a product in every step.
_LONGEST_CHAIN = 3


def estimated_rate(jacobian: Callable[[Array], Array], like: Array, channels: int) -> Array:
    """About ρ(J), from products of J or of its transpose with arrays `like` this one.

    A reaction of one channel has a diagonal J, whose entries a product with signs v reveals. With
    several channels, ‖J v‖ would depend on their units. In √(‖J²w‖ / ‖w‖) those cancel, also where
    two channels only feed each other, if w = Jᵏv has already taken in every change of unit. Along
    a chain of n channels, that takes k = n − 1 products.
    """

    def product(v: Array) -> tuple[Array, Array]:
        result = jacobian(v)
        # An infinite slope, such as that of √u at 0, tells nothing about any finite change.
        result = jnp.where(jnp.isfinite(result), result, 0)
        return result, largest_size(result)

    noise = noise_like(like)
    if channels == 1:
        return product(jnp.where(noise < 0, -1, jnp.ones_like(noise)))[1]
    v, sizes = noise, []
    for _ in range(min(channels, _LONGEST_CHAIN) + 1):
        v, size = product(v)
        v = v / jnp.where(size > 0, size, 1)
        sizes.append(size)
    return jnp.sqrt(sizes[-2]) * jnp.sqrt(sizes[-1])
