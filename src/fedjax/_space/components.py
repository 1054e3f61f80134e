"""Finds which pixels a stencil's links connect, in a number of passes that grows as a logarithm.

Each pixel has a label: the number of a pixel that it is known to be connected to, or `ANCHORED`. A
flood would take one pass for each pixel of the longest path. Here labels also travel along the
labels themselves, as in Shiloach and Vishkin's algorithm, which halves that path in each pass. That
would gather a sharded array on every device, so with several devices the labels only flood.

Arrays here have the axes (channel, *spatial).
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.derivatives import linear_routine
from fedjax._backend.packing import opposite
from fedjax._backend.primitive import bind, call_opaquely
from fedjax._backend.sharding import on_one_device
from fedjax._core.arrays import largest_size, power_of_two
from fedjax._space.stencil import Stencil

ANCHORED = -1


def component_labels(stencil: Stencil, is_anchor: Array) -> Array:
    """`ANCHORED` where links lead to an anchor, and else the least pixel number in the component.

    Pixels are numbered within their channel. `is_anchor` has the full shape.
    """
    like = jnp.zeros_like(is_anchor, jnp.int32)
    return call_opaquely(_labels, like, lax.stop_gradient(stencil), is_anchor)


def pixel_numbers(like: Array) -> Array:
    numbers = jnp.arange(like[0].size, dtype=jnp.int32).reshape(1, *like.shape[1:])
    return jnp.zeros_like(like, jnp.int32) + numbers


@jax.custom_jvp
def component_sums(values: Array, labels: Array) -> Array:
    """At each pixel that is not anchored, the sum of `values` over its component. Else 0.

    Both have the same shape. The map is linear, and its own transpose.
    """

    def apply(_: Backend, labels: Array, values: Array) -> Array:
        rows = [x.reshape(len(x), -1) for x in (values, labels)]
        is_needed = (labels != ANCHORED).any()
        sums = lax.cond(is_needed, jax.vmap(_exact_sums), lambda x, _: jnp.zeros_like(x), *rows)
        return sums.reshape(values.shape)

    (sums,) = bind(*linear_routine(apply, apply, apply, values, labels, values))
    return sums


component_sums.defjvps(lambda tangent, _, values, labels: component_sums(tangent, labels), None)


def _exact_sums(values: Array, labels: Array) -> Array:
    """`component_sums` for flat arrays.

    A scatter adds one term after the other, and in float32 a million of them can lose 1% of their
    sum. So the leading bits of each term are added as integers, seven at a time.
    """
    places, values = jnp.maximum(labels, 0), jnp.where(labels == ANCHORED, 0, values)
    size = largest_size(values)
    unit = power_of_two(size)

    def sums_of(terms: Array) -> Array:
        return jnp.zeros_like(terms).at[places].add(terms, mode="promise_in_bounds")

    def add_digits(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, sums, unit = state
        digits = jnp.round(rest / unit)
        sums += unit * sums_of(digits.astype(jnp.int32)).astype(rest.dtype)
        return rest - unit * digits, sums, unit / 128

    rest, sums, _ = lax.fori_loop(0, 3, add_digits, (values, jnp.zeros_like(values), unit / 128))
    sums = (sums + sums_of(rest)).at[places].get(mode="promise_in_bounds")
    return jnp.where(labels == ANCHORED, 0, sums)


def _labels(_: Backend, stencil: Stencil, is_anchor: Array) -> Array:
    packing = stencil.packing

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = state
        seen = [labels]
        for offset, weight in stencil.links:
            back = opposite(offset)
            seen.append(jnp.where(weight != 0, packing.shift(labels, offset), labels))
            seen.append(
                jnp.where(packing.shift(weight, back) != 0, packing.shift(labels, back), labels)
            )
        least = functools.reduce(jnp.minimum, seen)
        merged = least
        if on_one_device(is_anchor):
            rows = (x.reshape(len(x), -1) for x in (labels, least))
            merged = jax.vmap(_merged)(*rows).reshape(labels.shape)
        return merged, (merged != labels).any() & (merged != ANCHORED).any()

    # Most grids have all their links, and need no pass at all.
    is_known = _has_all_axis_links(stencil) & is_anchor.any(packing.pixel_axes).all()
    start = jnp.where(is_anchor | is_known, ANCHORED, pixel_numbers(is_anchor))
    return lax.while_loop(lambda state: state[1], one_pass, (start, ~is_known))[0]


def _merged(labels: Array, least: Array) -> Array:
    """Hand each pixel's `least` label on to the pixel that it points to, and then follow labels."""
    pointed_at = jnp.where(labels == ANCHORED, jnp.arange(len(labels), dtype=labels.dtype), labels)
    least = least.at[pointed_at].min(least, mode="promise_in_bounds")

    def follow(labels: Array) -> Array:
        further = labels.at[jnp.maximum(labels, 0)].get(mode="promise_in_bounds")
        return jnp.where(labels == ANCHORED, ANCHORED, further)

    # A gather cannot overwrite its input. With two kernels in each turn, a GPU needs no copy.
    return lax.fori_loop(0, 3, lambda _, x: follow(lax.optimization_barrier(follow(x))), least)


def _has_all_axis_links(stencil: Stencil) -> Array:
    """Whether each pixel is linked to the next one along every axis, but for the last."""
    everywhere = jnp.ones(stencil.packing.shape, bool)[None]
    is_there = [
        (weight != 0) | ~stencil.packing.shift(everywhere, offset)
        for offset, weight in stencil.links
        if sum(map(abs, offset)) == 1
    ]
    return functools.reduce(jnp.logical_and, is_there).all()
