"""The backends of the CPU. Each method or flag that they override is one tactic.

The tactics answer to how XLA compiles today, so the benchmark's `tactics` section switches each off
in turn. One that gains nothing can go.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend import blocking
from fedjax._backend.accelerator import Accelerator
from fedjax._backend.backend import PORTABLE, Backend, FlatFunction
from fedjax._backend.cpu_packing import flat_packing
from fedjax._backend.loop import Carry, Constants, Loop, State
from fedjax._backend.packing import GridPacking
from fedjax._backend.sharding import on_one_device
from fedjax._core.arrays import is_static_shape, sum_of
from fedjax._core.types import Index

T = TypeVar("T")

# Below this many values, XLA's own single kernel for a whole loop is the fastest.
MIN_VALUES = 1024
# From this many values, a step is worth sharing between threads.
THREAD_VALUES = 1 << 16
# From this many values, XLA hands a sum to a library, which uses vector instructions.
LIBRARY_SUM = 4096
# A batch runs in groups whose operands and results take one to four times this many bytes.
GROUP_BYTES = 1 << 21


def cpu_backend(state: Array) -> Backend:
    """The backend for a loop over arrays like `state`, with any batch axes."""
    if isinstance(state.size, int) and state.size < MIN_VALUES:
        return PORTABLE
    return Cpu() if on_one_device(state) else ShardedCpu()


@dataclasses.dataclass(frozen=True)
class ShardedCpu(Accelerator):
    """The tactics that neither reshape nor slice arrays, and so suit sharded ones too."""

    steps_per_checkpoint: ClassVar[int] = 1

    def materialize(self, values: T) -> T:
        if jax.__version_info__ >= (0, 12):  # From there on, a barrier is enough.
            return super().materialize(values)

        def backward(_: tuple[T], cotangent: T) -> tuple[T]:
            return (_through_empty_loop(cotangent),)

        return self.custom_vjp(_through_empty_loop, backward)(values)

    def prevent_cse(self, values: T) -> T:
        # The barrier lasts until XLA has merged common subexpressions, and is gone when it fuses.
        return lax.optimization_barrier(values)


@jax.jit  # Traced and batched once for each shape, which halves the time to trace a gradient.
def _through_empty_loop(values: T) -> T:
    """`values` as the carry of a loop that never runs.

    On the CPU, XLA removes optimization barriers before it fuses, but it fuses nothing across a
    loop. The barriers here keep it from seeing that the loop does nothing.

    The body must change the values. Otherwise XLA gives the loop's result the buffer of its input.
    A kernel that reads both may then write its own result there, while it still needs neighbours.
    """

    def goes_on(carry: tuple[Array, T]) -> Array:
        flag, _ = carry
        return flag

    def changed(x: Array) -> Array:
        return x if x.dtype == jax.dtypes.float0 else jnp.zeros_like(x)

    def body(carry: tuple[Array, T]) -> tuple[Array, T]:
        _, values = carry
        return jnp.bool_(False), lax.optimization_barrier(jax.tree.map(changed, values))

    _, values = lax.while_loop(goes_on, body, (lax.optimization_barrier(jnp.bool_(False)), values))
    return values


@dataclasses.dataclass(frozen=True)
class Cpu(ShardedCpu):
    """All tactics, for arrays that lie whole on one CPU device."""

    # The size of all `vmap`s around the code that is traced with this backend. It counts the whole
    # batch, not one group: a batch that is cut into groups is large, and should get threads.
    samples: int = 1

    crops_before_padding: ClassVar[bool] = True
    separates_sides: ClassVar[bool] = True

    def under_vmap(self, samples: int) -> Self:
        count = samples if isinstance(samples, int) else 1  # A symbolic size may well be 1.
        return dataclasses.replace(self, samples=self.samples * count)

    def for_costly_steps(self) -> Self:
        return self.under_vmap(4)  # Threads pay at a quarter of the usual size.

    def total(self, array: Array, axes: tuple[int, ...]) -> Array:
        # XLA adds up a small array one value at a time. Adding its eighths first uses vectors.
        if (
            len(axes) == array.ndim
            and is_static_shape(array.shape)
            and 64 < array.size < LIBRARY_SUM
        ):
            flat = jnp.pad(self.materialize(array).ravel(), (0, -array.size % 8))
            return sum_of(jnp.split(flat, 8)).sum()
        return super().total(array, axes)

    def packing(self, plain: GridPacking, reach: int) -> GridPacking:
        return flat_packing(plain, reach) if is_static_shape(plain.shape) else plain

    def vmap(
        self, function: FlatFunction, in_axes: Sequence[int | None], *operands: Array
    ) -> list[Array]:
        batched = [x for x, axis in zip(operands, in_axes, strict=True) if axis is not None]
        if not all(is_static_shape(x.shape) for x in batched):
            return super().vmap(function, in_axes, *operands)
        # Counting every operand gives a backward pass smaller groups than a forward pass. That is
        # right, as it also holds some 25 temporary arrays for each sample, and not 5.
        total = sum(x.nbytes for x in batched)
        if total <= GROUP_BYTES:
            return super().vmap(function, in_axes, *operands)
        # Groups have 2 MiB until there are eight, and then grow up to 8 MiB: an eighth of the batch
        # costs little memory, and a larger group is easier on the threads.
        groups = max(total / (4 * GROUP_BYTES), min(total / GROUP_BYTES, 8))
        group_size = math.ceil(len(operands[0]) / round(groups))
        return blocking.vmap_in_groups(function, in_axes, operands, group_size)

    def run_pairs(
        self, loop: Loop[Constants, State], constants: Constants, carry: Carry[State]
    ) -> Carry[State]:
        def run(
            constants: Constants, carry: Carry[State], first: Index, stop: Index
        ) -> Carry[State]:
            body = self.multithreaded(functools.partial(loop.take_pair, constants))
            return lax.fori_loop(first, stop, lambda pair, carry: body(carry, pair), carry)

        if loop.halo is None or not is_static_shape(jax.tree.leaves(carry)[0].shape):
            return run(constants, carry, *loop.active_pairs)
        return blocking.run_in_blocks(loop, run, constants, carry)

    def multithreaded(
        self, body: Callable[[State, Index], State]
    ) -> Callable[[State, Index], State]:
        """`body`, with a needless sort in it and in its VJP.

        XLA compiles a loop of simple operations into one kernel, which runs on one thread. It
        cannot do that with a sort, so each kernel of the body then gets the thread pool.
        """

        def through_sort(k: Index) -> Array:
            return lax.sort(jnp.stack([k, k + 1]))[0]  # This is k, but XLA does not know.

        def backward(arguments: tuple[State, Index], cotangent: State) -> tuple[State, None]:
            _, k = arguments
            one = through_sort(k) == k
            return jax.tree.map(lambda x: one.astype(x.dtype) * x, cotangent), None

        def body_with_sort(state: State, k: Index) -> State:
            size = self.samples * jax.tree.leaves(state)[0].size
            if isinstance(size, int) and size < THREAD_VALUES:
                return body(state, k)
            state = self.custom_vjp(lambda state, _: state, backward)(state, k)
            return body(state, through_sort(k))

        return body_with_sort
