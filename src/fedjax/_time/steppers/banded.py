"""Solves (I − J) x = b, where J couples each cell of a line with its two neighbours.

Arrays have the shape (cells, channels), and the entries of J are blocks of channels × channels.
With the links l and r to the left and the right, and the *excess* e, row i of the matrix reads

    e[i] x[i] + l[i] (x[i] − x[i−1]) + r[i] (x[i] − x[i+1]) = b[i].

In a stiff diffusion l and r may be 10⁹, while e is 1. The diagonal e + l + r would round e away,
and the matrix would be singular. So Gauss's elimination here carries the excess instead:

    e'[i] = e[i] + l[i] p[i−1]⁻¹ e'[i−1],        with the pivots p[i] = e'[i] + r[i].

For a diffusion all of these are positive, so nothing cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fedjax._backend.loop import repeat
from fedjax._core.arrays import sum_of
from fedjax._core.types import Index

# Up to this size, products and inverses of blocks are written out, so that they fuse.
_SMALL_BLOCK = 8


class Factors(NamedTuple):
    """The eliminated matrix. A solve starts from x = p⁻¹ b, and sweeps to the right and back:

        x[i] += p[i]⁻¹ l[i] x[i−1],        and then        x[i] += p[i]⁻¹ r[i] x[i+1].

    Attributes:
        inverse: p⁻¹.
        sweeps: Those factors of x[i−1] and x[i+1], in the order in which they are used.
    """

    inverse: Float[Array, "cells c c"]
    sweeps: Float[Array, "twice_cells c c"]

    def solve(self, b: Float[Array, "cells c"]) -> Float[Array, "cells c"]:
        return _sweep(lambda k: self.sweeps[k], _product(self.inverse, b[..., None]))[..., 0]

    def solve_transposed(self, b: Float[Array, "cells c"]) -> Float[Array, "cells c"]:
        """It takes the transposes of the same factors, from last to first."""
        count = len(self.sweeps)
        x = _sweep(lambda k: self.sweeps[jnp.where(k > 0, count - k, 0)].T, b[..., None])
        return _product(self.inverse.swapaxes(1, 2), x)[..., 0]


def factorise(jacobian: Callable[[Array], Array], like: Float[Array, "cells c"]) -> Factors:
    """The factors of I − J, given the product v ↦ J v.

    If J also couples distant cells, those entries end up among the links. The row sums are kept.
    """
    left, excess, right = _read_blocks(jacobian, like)

    def eliminate(share: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        left, excess, right = row
        excess = excess + _product(left, share)
        inverse = _inverse(excess + right)
        return _product(inverse, excess), inverse

    _, inverse = lax.scan(eliminate, jnp.zeros_like(left[0]), (left, excess, right))
    sweeps = _product(inverse, left), _product(inverse, right)[::-1]
    return Factors(inverse, jnp.concatenate(sweeps))


def _read_blocks(jacobian: Callable[[Array], Array], like: Array) -> tuple[Array, Array, Array]:
    """l, e and r, from four products for each channel.

    A probe that is 1 in every third cell reaches each row through just one of its three blocks.
    One that is 1 everywhere gives the row sums, and so the excess.
    """
    (cells, channels), dtype = like.shape, like.dtype
    cell, colour = np.arange(cells)[None, :], np.arange(4)[:, None]
    patterns = ((cell % 3 == colour) | (colour == 3)).astype(dtype)
    identity = np.eye(channels, dtype=dtype)
    probes = patterns[:, None, :, None] * identity[None, :, None, :]
    probes = probes + jnp.zeros_like(like, shape=())  # In `shard_map`, they vary as the state does.
    products = jax.vmap(jax.vmap(jacobian, out_axes=2))(probes)  # (colour, cell, row, column)
    # An infinite slope, such as that of √u at 0, tells nothing about any finite change.
    products = jnp.where(jnp.isfinite(products), products, 0)

    def links(offset: int) -> Array:
        neighbour = np.arange(cells)[:, None, None] + offset
        exists = (neighbour >= 0) & (neighbour < cells)
        return sum_of(jnp.where(exists & (neighbour % 3 == k), products[k], 0) for k in range(3))

    return links(-1), identity[None] - products[3], links(1)


def fold(ring: Float[Array, "n c"]) -> Float[Array, "half_n 2c"]:
    """A periodic line as an open one of half its length, with twice the channels.

    Cell i is paired with cell n − 1 − i, so both ends meet in the first pair. A pair holds the mean
    of its two cells and half their difference, so that a constant still has no differences.
    """
    half = (len(ring) + 1) // 2
    there, back = ring[:half], ring[::-1][:half]
    return jnp.concatenate([there + back, there - back], 1) / 2


def unfold(line: Float[Array, "half_n 2c"], cells: int) -> Float[Array, "n c"]:
    mean, difference = jnp.split(line, 2, 1)
    return jnp.concatenate([mean + difference, (mean - difference)[: cells // 2][::-1]])


def _sweep(factor: Callable[[Index], Array], x: Array) -> Array:
    """Both sweeps as one loop. Each begins with a factor of 0, since no link leaves the line."""
    cells = len(x)

    def advance(carry: tuple[Array, Array], k: Index) -> tuple[Array, Array]:
        (x, previous), i = carry, jnp.minimum(k, 2 * cells - 1 - k)
        own = lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)
        own += _product(factor(k), previous)
        return lax.dynamic_update_index_in_dim(x, own, i, 0, allow_negative_indices=False), own

    return repeat(advance, (x, jnp.zeros_like(x[0])), 2 * cells)[0]


def _product(a: Array, b: Array) -> Array:
    if a.shape[-1] > _SMALL_BLOCK:
        return jnp.matmul(a, b, precision="highest")
    return sum_of(a[..., :, k, None] * b[..., k, None, :] for k in range(a.shape[-1]))


def _inverse(block: Array) -> Array:
    """By Gauss-Jordan. Without pivoting, the channels' units make no difference."""
    size = len(block)
    if size == 1:
        return 1 / block
    index = jnp.arange(size)

    def eliminate(k: Array, block: Array) -> Array:
        is_row, is_column = (index == k)[:, None], (index == k)[None, :]
        row = jnp.where(is_column, 1, block[k][None, :]) / block[k, k]
        return jnp.where(is_row, row, jnp.where(is_column, 0, block) - block[:, k, None] * row)

    return lax.fori_loop(0, size, eliminate, block, unroll=size <= 2)
