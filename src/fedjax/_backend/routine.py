"""The static parameter of our primitive: a function of flat arrays, in several forms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from fedjax._backend.backend import PORTABLE, Backend, FlatFunction
from fedjax._backend.settings import with_present_settings
from fedjax._core.jax_internals import ad


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Routine:
    """A function from flat operands to flat results, which is yet to be given its backend.

    The operands come in this order:

        templates   one for each result, with its shape, type and sharding; they are never read
        constants   the ordinary arguments
        linear      with a `transpose` only: the arguments in which the function is linear

    The templates tell the results' types without tracing the function, under any batching.

    Attributes:
        specialized: `specialized(backend, *operands)`, which is what gets lowered.
        portable: `portable(*operands)`, with the same values, which is what JAX differentiates.
        transpose: The routine from the results' cotangents to those of the linear operands. It has
            the same constants.
        checks: A function of the operands that `checkify` sees in place of `portable`. It must
            take batches too.
    """

    num_results: int
    specialized: FlatFunction
    portable: FlatFunction
    transpose: "Routine | None" = None
    checks: FlatFunction | None = None
    # Routines compare by address, so batching one twice must give the same object.
    _batched: dict[tuple[int | None, ...], "Routine"] = dataclasses.field(
        default_factory=dict, init=False
    )

    @property
    def num_linear(self) -> int:
        return 0 if self.transpose is None else self.transpose.num_results

    def constants_among(self, num_operands: int) -> slice:
        """The places of the constants in a list of all operands."""
        return slice(self.num_results, num_operands - self.num_linear)

    def batched(self, in_axes: tuple[int | None, ...]) -> "Routine":
        """This routine under `vmap`. Each axis is 0, or None for a constant without a batch."""
        if in_axes in self._batched:
            return self._batched[in_axes]

        def specialized(backend: Backend, *operands: Array) -> list[Array]:
            one_sample = functools.partial(
                self.specialized, backend.under_vmap(operands[0].shape[0])
            )
            return backend.vmap(one_sample, in_axes, *operands)

        transpose = self.transpose
        if transpose is not None:
            constant_axes = in_axes[self.constants_among(len(in_axes))]
            transpose = transpose.batched(
                (0,) * self.num_linear + constant_axes + (0,) * self.num_results
            )
        portable = jax.vmap(self.portable, in_axes)
        batched = Routine(self.num_results, specialized, portable, transpose, self.checks)
        return self._batched.setdefault(in_axes, batched)

    def __repr__(self) -> str:
        return "linear" if self.transpose else "call"  # As a printed jaxpr shows it.


def template_of(array: Array) -> Array:
    """Fresh zeros: were a template one of the arguments, JAX would take it for a linear operand."""
    return ad.zeros_like_aval(jax.typeof(array))


def flatten_call(
    function: Callable[..., PyTree[Array]], out_like: PyTree[Array], args: tuple[PyTree, ...]
) -> tuple[Routine, list[Array]]:
    """The routine and operands for `function(backend, *args)`, whose result is like `out_like`."""
    templates = [template_of(x) for x in jax.tree.leaves(out_like)]
    leaves, structure = jax.tree.flatten(args)
    num_results = len(templates)

    @with_present_settings
    def specialized(backend: Backend, *operands: Array) -> list[Array]:
        args = jax.tree.unflatten(structure, operands[num_results:])
        return jax.tree.leaves(function(backend, *args))

    routine = Routine(num_results, specialized, functools.partial(specialized, PORTABLE))
    arguments: list[Any] = [x if isinstance(x, jax.Ref) else jnp.asarray(x) for x in leaves]
    return routine, [*templates, *arguments]
