"""Small helpers for arrays and their shapes."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._core.types import ArrayT

Tree = TypeVar("Tree")


def sum_of(terms: Iterable[Array]) -> Array:
    """The sum of `terms`. The built-in `sum` would put an addition of 0 into the program."""
    return functools.reduce(operator.add, terms)


def tree_where(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` for each leaf of two pytrees. A leaf that they share stays as it is."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def stack_scalars(scalars: Sequence[Array]) -> Array:
    """`jnp.stack`, as one kernel together with the code that computes the scalars."""
    index, stacked = np.arange(len(scalars)), jnp.broadcast_to(scalars[0], (len(scalars),))
    for k in range(1, len(scalars)):
        stacked = lax.select(index == k, jnp.broadcast_to(scalars[k], index.shape), stacked)
    return stacked


def is_static_shape(shape: Iterable[int]) -> bool:
    """Whether all sizes are known. Under `jax.export`, some may be symbolic."""
    return all(isinstance(size, int) for size in shape)


def norm(x: Array) -> Array:
    """The 2-norm over all axes."""
    return jnp.sqrt(jnp.sum(x * x))


def largest_size(x: Array, axes: tuple[int, ...] | None = None) -> Array:
    """max |x|, without a derivative. Any `axes` that it is taken over stay, with length 1.

    Numbers that are not negative are ordered as their bits are, and on a CPU the maximum of
    integers is ten times as fast.
    """
    bits = lax.bitcast_convert_type(jnp.abs(x), jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return lax.bitcast_convert_type(bits.max(axes, keepdims=axes is not None), x.dtype)


def largest_sizes(arrays: Sequence[Array], axes: tuple[int, ...]) -> list[Array]:
    """`largest_size` for several arrays of one shape, in a single pass over memory.

    On a CPU, XLA writes the operand of a plain reduction to memory first. It fuses a joint one with
    the code that computes its operands, which is several times as fast.
    """
    integer = jnp.dtype(f"int{8 * arrays[0].dtype.itemsize}")
    bits = [lax.bitcast_convert_type(jnp.abs(x), integer) for x in arrays]
    axes = tuple(axis % arrays[0].ndim for axis in axes)
    zeros = [np.zeros((), integer)] * len(bits)
    largest = lax.reduce(bits, zeros, lambda a, b: [*map(lax.max, a, b)], axes)
    return [jnp.expand_dims(lax.bitcast_convert_type(x, arrays[0].dtype), axes) for x in largest]


def joint_sums(arrays: Sequence[Array]) -> list[Array]:
    """The sum of each of several arrays of one shape.

    Plain sums take three kernels each, and small ones cost far more to compile than to run. A joint
    reduction is one kernel for all, but adds one value at a time, which would round a large sum.
    """
    if not (is_static_shape(arrays[0].shape) and arrays[0].size <= 1 << 14):
        return [x.sum() for x in arrays]
    zeros = [np.zeros((), x.dtype) for x in arrays]
    return list(
        lax.reduce([*arrays], zeros, lambda a, b: [*map(lax.add, a, b)], range(arrays[0].ndim))
    )


def power_of_two(size: Array) -> Array:
    """The largest one up to `size`, or 1 for a size of 0. Dividing by it rounds nothing."""
    integer = jnp.dtype(f"int{8 * size.dtype.itemsize}")
    exponent = lax.bitcast_convert_type(size, integer) & -(1 << jnp.finfo(size.dtype).nmant)
    return jnp.where(exponent > 0, lax.bitcast_convert_type(exponent, size.dtype), 1)


def least_divisor(dtype: np.dtype) -> float:
    """A tiny number whose inverse is still far from overflowing: 5e-31 in float32."""
    return float(jnp.finfo(dtype).tiny ** 0.8)


def absolute(x: ArrayT) -> ArrayT:
    """`abs`, for which a type checker loses the kind of array."""
    return cast(ArrayT, abs(x))


@jax.custom_jvp
def in_series(a: Array, b: Array) -> Array:
    """a b / (a + b): the conductance of two in series. It is 0 where both are."""
    return a * _share(a, b)


@in_series.defjvp
def _in_series_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # JAX's own rule would divide by (a + b)², which underflows for conductances below 1e-19.
    (a, b), (da, db) = primals, tangents
    return in_series(a, b), _share(a, b) ** 2 * da + _share(b, a) ** 2 * db


def _share(a: Array, b: Array) -> Array:
    """b / (a + b), or a half where both are 0."""
    is_zero = a + b == 0
    return jnp.where(is_zero, 0.5, b / jnp.where(is_zero, 1, a + b))


@jax.custom_jvp
def quotient(a: Array, b: Array) -> Array:
    """a / b, or 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


# JAX's own rule would divide by b², which underflows for a b below 1e-19.
quotient.defjvps(
    lambda da, _, a, b: quotient(jnp.ones_like(b), b) * da,
    lambda db, result, a, b: -result * (quotient(jnp.ones_like(b), b) * db),
)


def noise_like(like: Array) -> Array:
    """Fixed values in [−1, 1) without any pattern, from a hash of each entry's position.

    The constants are arbitrary. JAX's generators and sines cost several times as much.
    """
    code = jnp.zeros_like(like, jnp.uint32)
    for axis in range(like.ndim):
        code = (code + lax.broadcasted_iota(jnp.uint32, like.shape, axis) + 1) * 0x2C1B3C6D
        code = (code ^ (code >> 15)) * 0x297A2D39
    return (code >> 16).astype(like.dtype) / 2**15 - 1
