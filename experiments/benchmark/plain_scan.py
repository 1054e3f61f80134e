"""Perona-Malik diffusion as a user would write it: autodiff through a scan, checkpointed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import fedjax

CYCLES = 5


def _faces(values: Array, axis: int) -> Array:
    """A value for each face between two pixels, and zeros for the two on the border."""
    return jnp.pad(values, [(1, 1) if a == axis else (0, 0) for a in range(values.ndim)])


def _means(values: Array, axis: int) -> Array:
    upper, lower = (lax.slice_in_dim(values, *ends, axis=axis) for ends in ((1, None), (0, -1)))
    return (upper + lower) / 2


def cycle(u: Array, g: Array, time: Array, steps: int, axes: tuple[int, ...]) -> Array:
    sizes = fedjax.step_sizes(steps)
    links = {axis: time * _means(g, axis) for axis in axes}

    def step(u: Array, share: Array) -> tuple[Array, None]:
        fluxes = {a: _faces(links[a] * jnp.diff(u, axis=a), a) for a in axes}
        return u + share * sum(jnp.diff(flux, axis=a) for a, flux in fluxes.items()), None

    return lax.scan(step, u, np.float32(sizes / sizes.sum()))[0]


def perona_malik(x: Array, contrast: Array, time: Array, steps: int = 4) -> Array:
    """For a batch of images on axes 1 and 2."""

    @jax.checkpoint
    def refresh(u: Array, _: None) -> tuple[Array, None]:
        squares = sum(_means(_faces(jnp.diff(u, axis=a), a), a) ** 2 for a in (1, 2))
        return cycle(u, 1 / (1 + squares / contrast**2), time / CYCLES, steps, (1, 2)), None

    return lax.scan(refresh, x, length=CYCLES)[0]
