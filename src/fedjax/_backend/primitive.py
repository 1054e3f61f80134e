"""The one primitive of fedjax: a call whose backend is chosen only when JAX lowers the program.

Its parameter is a `Routine`, and each of its rules has one job:

| Rule      | What it does                                                                |
|-----------|-----------------------------------------------------------------------------|
| lowering  | Traces the routine with the platform's backend                              |
| batching  | Notes the `vmap` in the routine, so that the backend decides how to run it  |
| JVP       | Differentiates the portable form; `derivatives.py` spares most calls this   |
| transpose | Binds the routine's own transpose, or else transposes the portable form     |
"""

import functools
from collections.abc import Callable, Sequence
from typing import Concatenate, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from fedjax._backend import cpu
from fedjax._backend.accelerator import accelerator_backend
from fedjax._backend.backend import PORTABLE, Backend
from fedjax._backend.routine import Routine, flatten_call, template_of
from fedjax._backend.sharding import match_varying_axes
from fedjax._core.jax_internals import (
    CheckifiablePrimitive,
    TracedProgram,
    ad,
    batching,
    checkify_looks_inside,
    mlir,
)
from fedjax._core.pytree import partition

Out = TypeVar("Out")

_primitive = CheckifiablePrimitive("fedjax")


def call_with_backend(
    function: Callable[Concatenate[Backend, ...], Out], out_like: Out, *args: PyTree[Array]
) -> Out:
    """Call `function(backend, *args)`, choosing the backend only when JAX lowers the program.

    The fastest way to write a loop differs between a CPU and an accelerator, but while JAX traces,
    nobody knows where the program will run. So the call is bound as one primitive. Transformations
    see it with the portable backend, and each platform's lowering rule traces it again with its
    own. All backends must therefore give the same values, and `function` may close over no tracer.

    Args:
        out_like: Arrays with the shapes, types and sharding of the result. They are never read.
    """
    out_like, args = match_varying_axes((out_like, args))
    routine, operands = flatten_call(function, out_like, args)
    results = bind_unless_effectful(routine, operands)
    return jax.tree.unflatten(jax.tree.structure(out_like), results)


def call_opaquely(
    function: Callable[Concatenate[Backend, ...], Out], out_like: Out, *args: PyTree[Array]
) -> Out:
    """`call_with_backend`, for a function that has no guard and calls nothing of the user's.

    Nobody then needs to look inside, so it is traced only once, when it is lowered. And `checkify`
    passes over it, which could not handle a batch of its `while_loop`s.
    """
    out_like, args = match_varying_axes((out_like, args))
    results = bind(*flatten_call(function, out_like, args))
    return jax.tree.unflatten(jax.tree.structure(out_like), results)


def report_to_checkify(ok: Array, message: str) -> Array:
    """`ok` itself. Under `checkify`, an error with `message` unless it is True everywhere.

    A bare `debug_check` declares an effect, which would keep an export from being serialised, and
    every `jit` around it off the fast dispatch path. So it hides in the primitive.
    """
    routine, operands = _checking_routine(message), [template_of(ok), ok]
    assert routine.checks is not None
    (ok,) = bind(routine, operands, jax.make_jaxpr(routine.checks)(*operands))
    return ok


@functools.lru_cache(maxsize=256)
def _checking_routine(message: str) -> Routine:
    """Routines compare by address, so equal checks share one, and their programs compare equal."""

    def unchanged(*operands: Array) -> list[Array]:
        return [operands[-1]]

    def checks(_template: Array, ok: Array) -> list[Array]:
        checkify.debug_check(jnp.all(ok), message)
        return [ok]

    return Routine(1, specialized=unchanged, portable=unchanged, checks=checks)


def bind_unless_effectful(routine: Routine, operands: Sequence[Array]) -> list[Array]:
    """The routine's results: by the primitive, unless that would hide an effect from JAX.

    A callback or a named axis in a user's function is such an effect. The portable form then runs.
    """
    program = jax.make_jaxpr(routine.portable)(*operands)
    if program.effects:
        return jaxpr_as_fun(program)(*operands)
    return bind(routine, operands, program)


def bind(
    routine: Routine, operands: Sequence[Array], program: TracedProgram | None = None
) -> list[Array]:
    """The routine's results. Checkify, and whoever prints the jaxpr, see `program` in its place."""
    if program is not None and checkify_looks_inside():
        return _primitive.bind(*operands, routine=routine, call_jaxpr=program)
    return _primitive.bind(*operands, routine=routine)


def _batching_rule(
    _axis: object,
    operands: Sequence[Array],
    batch_axes: Sequence[int | None],
    *,
    routine: Routine,
    call_jaxpr: TracedProgram | None = None,
) -> tuple[list[Array], Sequence[int | None]]:
    """Move each batch axis to the front, and bind the batched routine. No loop is batched yet.

    Only a constant may go without the batch axis. The templates need it because the results have
    it, and the linear operands because their cotangents will.
    """
    if all(axis is None for axis in batch_axes):
        return bind(routine, operands, call_jaxpr), [None] * routine.num_results
    constants = range(len(operands))[routine.constants_among(len(operands))]
    in_axes = tuple(
        None if axis is None and place in constants else 0 for place, axis in enumerate(batch_axes)
    )
    operands = jax.vmap(lambda *xs: xs, tuple(batch_axes), in_axes)(*operands)
    if call_jaxpr is not None:
        batched_program = routine.checks or jax.vmap(jaxpr_as_fun(call_jaxpr), in_axes)
        call_jaxpr = jax.make_jaxpr(batched_program)(*operands)
    return bind(routine.batched(in_axes), operands, call_jaxpr), [0] * routine.num_results


def _jvp_rule(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, routine: Routine, **_: object
) -> tuple[list[Array], list[Array]]:
    """JAX's own derivative of the portable form, in the operands whose tangents are not zero."""
    perturbed = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    primals, combine = partition(list(operands), perturbed)
    nonzero_tangents = [tangent for tangent in tangents if not isinstance(tangent, ad.Zero)]
    return jax.jvp(lambda x: routine.portable(*combine(x)), (primals,), (nonzero_tangents,))


def _transpose_rule(
    cotangents: Sequence[Array | ad.Zero],
    *operands: Array | ad.UndefinedPrimal,
    routine: Routine,
    **_: object,
) -> list[Array | None]:
    """The cotangents of the undefined operands, in which JAX has found the call to be linear.

    For results = L(constants) · linear, they are L(constants)ᵀ · cotangents. That is just what
    `routine.transpose` computes, with the linear operands as the templates of its results.
    """
    given = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    undefined = [isinstance(x, ad.UndefinedPrimal) for x in operands]
    values = [
        ad.zeros_like_aval(x.aval) if isinstance(x, ad.UndefinedPrimal) else x for x in operands
    ]
    constants = routine.constants_among(len(operands))
    if routine.transpose is not None and not any(undefined[: constants.stop]):
        templates = values[constants.stop :]
        results = bind(routine.transpose, [*templates, *values[constants], *given])
        wanted = [x for x, flag in zip(results, undefined[constants.stop :], strict=True) if flag]
    else:
        primals, combine = partition(values, undefined)
        (wanted,) = jax.linear_transpose(lambda x: routine.portable(*combine(x)), primals)(given)
    in_order = iter(wanted)
    return [next(in_order) if flag else None for flag in undefined]


def _lower_for_cpu(*operands: Array, routine: Routine, **_: object) -> list[Array]:
    return routine.specialized(cpu.cpu_backend(operands[0]), *operands)


def _lower_for_gpu(*operands: Array, routine: Routine, **_: object) -> list[Array]:
    return routine.specialized(accelerator_backend(operands[0], is_gpu=True), *operands)


def _lower_for_accelerator(*operands: Array, routine: Routine, **_: object) -> list[Array]:
    return routine.specialized(accelerator_backend(operands[0]), *operands)


# Only under `jax.disable_jit` is the primitive evaluated without being lowered.
_primitive.def_impl(lambda *operands, routine, **_: routine.specialized(PORTABLE, *operands))
_primitive.def_abstract_eval(lambda *types, routine, **_: types[: routine.num_results])
mlir.register_lowering(_primitive, mlir.lower_fun(_lower_for_accelerator))
mlir.register_lowering(_primitive, mlir.lower_fun(_lower_for_cpu), platform="cpu")
mlir.register_lowering(_primitive, mlir.lower_fun(_lower_for_gpu), platform="gpu")
ad.primitive_jvps[_primitive] = _jvp_rule
ad.primitive_transposes[_primitive] = _transpose_rule
batching.fancy_primitive_batchers[_primitive] = _batching_rule
