"""The part of a backend that steers how XLA fuses array operations into kernels."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeVar, TypeVarTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from fedjax._backend.accumulation import add_pulled_back

T = TypeVar("T")
Args = TypeVarTuple("Args")


@dataclasses.dataclass(frozen=True)
class FusionControl:
    """Hints to the compiler, in their portable form. `Backend` adds loops and batches to them."""

    # Whether this is one platform's backend. Code that is traced with such a one is only ever run,
    # or differentiated once in reverse mode, so it may use what JAX cannot transform further.
    is_specialized: ClassVar[bool] = False
    # Whether a shift crops an array and then pads it. Given one `lax.pad` that does both, XLA's CPU
    # back end pads first, and writes that to memory. But on a sharded axis, two moves cost more.
    crops_before_padding: ClassVar[bool] = False
    # Whether the work on a side of a grid, for a nonlinear border, gets kernels of its own. XLA's
    # CPU back end would fuse it into the stencil's kernel, and repeat it there for every cell. On a
    # GPU or a TPU, separate kernels lead to copies of whole arrays in the loop.
    separates_sides: ClassVar[bool] = False

    def materialize(self, values: T) -> T:
        """`values`, written to memory once.

        XLA fuses a producer into its consumers. A stencil reads each value from several
        neighbours, so without this it would compute that value again for each of them.
        """
        if jax.sharding.get_abstract_mesh().manual_axes:
            # In `shard_map`, a joint barrier would make each array vary as any of them does.
            return jax.tree.map(lax.optimization_barrier, values)
        return lax.optimization_barrier(values)

    def prevent_cse(self, values: T) -> T:
        """`values`, for a kernel that is to share no subexpression with another.

        XLA writes a common subexpression to memory, even where, as for the difference of two
        neighbours, computing it again is cheaper than reading it.
        """
        return values

    def add_pulled_back(
        self, pullback: Callable[[T], PyTree], cotangent: T, scale: Array | None, totals: PyTree
    ) -> PyTree:
        """totals + scale · pullback(cotangent). A total may be None for 0, and the scale for 1.

        This is for the VJP of a user's function, in a loop. See `accumulation.py`.
        """
        return add_pulled_back(pullback, cotangent, scale, totals, self.total)

    def total(self, array: Array, axes: tuple[int, ...]) -> Array:
        """The sum over `axes`, such as a VJP takes for each number that all pixels share."""
        return lax.reduce_sum(array, axes)

    def broadcast(self, parameter: Array, like: Array) -> Array:
        """`parameter`, such as a time or a contrast, repeated for each pixel of `like`.

        A broadcast transposes to a sum. Made once and shared by all uses, it makes the parameter's
        gradient one sum over the pixels, where each use would have its own.
        """
        return jnp.broadcast_arrays(parameter, like)[0]

    def custom_vjp(
        self,
        function: Callable[[*Args], T],
        backward: Callable[[tuple[*Args], T], PyTree],
        forward: Callable[[*Args], T] | None = None,
    ) -> Callable[[*Args], T]:
        """`function`, with a hand-written VJP that is faster than the one that JAX derives.

        The portable backend ignores it, since `jax.custom_vjp` forbids forward mode.

        Args:
            backward: From all arguments and the result's cotangent to the arguments' cotangents.
            forward: Takes the place of `function` in a program that is differentiated.
        """
        if not self.is_specialized:
            return function
        with_rule = jax.custom_vjp(function)
        with_rule.defvjp(lambda *args: ((forward or function)(*args), args), backward)
        return cast(Callable[[*Args], T], with_rule)
