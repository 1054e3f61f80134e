"""Moves arrays between a grid and the one of half its resolution.

A nonlinear steady state takes its first guess from coarser grids, where data spreads in fewer
steps. Arrays here have the axes (channel, *spatial).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._core.types import AnyArray
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout


def coarser(grid: Grid) -> Grid:
    """The grid of 2ᵈ-pixel blocks. A block is valid if any of its pixels is."""
    spatial = tuple((size + 1) // 2 for size in grid.layout.internal_spatial)
    layout = Layout((grid.layout.channels, *spatial), channel_axis=0)
    valid = None if grid.valid is None else block_sums(grid, grid.valid.astype(jnp.float32)) > 0
    return Grid.of(layout, tuple(2 * h for h in grid.spacing), grid.packing.periodic, valid)


def block_sums(grid: Grid, array: AnyArray) -> Array:
    """The sum over each block of `grid`. Along an axis of odd size, the last block is thinner."""
    array = jnp.broadcast_to(array, (len(array), *grid.layout.internal_spatial))
    block = (1,) + (2,) * grid.ndim
    padding = [(0, 0)] + [(0, size % 2) for size in grid.layout.internal_spatial]
    return lax.reduce_window(array, 0.0, lax.add, block, block, padding)


def refined(grid: Grid, coarse: Array) -> Array:
    """Each block's value at all of its pixels on `grid`."""
    for axis, size in enumerate(grid.layout.internal_spatial, 1):
        coarse = lax.slice_in_dim(jnp.repeat(coarse, 2, axis), 0, size, axis=axis)
    return coarse
