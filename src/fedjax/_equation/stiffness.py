"""Estimates the spectral radius of a matrix of which only products are known.

That tells an explicit method how many stages it needs. An estimate that is too low costs a
rejected step, and one that is too high some stages.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._core.arrays import largest_size, largest_sizes, noise_like, norm

# Each further channel costs a product in every step.
_LONGEST_CHAIN = 3


def spectral_radius(product: Callable[[Array], Array], like: Array) -> Array:
    """A little more than ρ(A), by the power method, for an operator with real eigenvalues."""

    def iterate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        v = product(carry[0])
        size = largest_size(v)
        v = v / jnp.where(size > 0, size, 1)
        return (v, size * norm(v) / jnp.maximum(norm(carry[0]), 1)), None

    start = noise_like(like), jnp.zeros_like(like, shape=())
    return 1.15 * lax.scan(iterate, start, length=24)[0][1]


def reaction_rate(jacobian: Callable[[Array], Array], like: Array, channels: int) -> Array:
    """About ρ(J) for the Jacobian J of a reaction, from a few products with J or its transpose.

    A reaction of one channel has a diagonal J, whose entries a product with signs v reveals. With
    several channels, ‖J v‖ would depend on their units. In √(‖J²w‖ / ‖w‖) those cancel, also where
    two channels only feed each other, if w = Jᵏv has already taken in every change of unit. Along
    a chain of n channels, that takes k = n − 1 products.
    """

    def product(v: Array) -> tuple[Array, Array]:
        result = jacobian(v)
        # An infinite slope, such as that of √u at 0, tells nothing about any finite change.
        finite = jnp.where(jnp.isfinite(result), result, 0)
        return finite, largest_sizes([finite, result], tuple(range(v.ndim)))[0].reshape(())

    noise = noise_like(like)
    if channels == 1:
        return product(jnp.where(noise < 0, -1, jnp.ones_like(noise)))[1]
    v, sizes = noise, []
    for _ in range(min(channels, _LONGEST_CHAIN) + 1):
        v, size = product(v)
        v = v / jnp.where(size > 0, size, 1)
        sizes.append(size)
    return jnp.sqrt(sizes[-2]) * jnp.sqrt(sizes[-1])
