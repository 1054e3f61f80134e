"""The one primitive: a call that is written for its device only when it is lowered.

Transformations see a plain function. `vmap` is put off, so that a device may run the batch in
groups. A custom gradient enters as the transpose of a linear call, because `jax.custom_vjp`
would forbid forward mode.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Accelerator, Backend
from fedjax._backend.cpu import cpu_for
from fedjax._backend.sharding import match_varying_axes, on_one_device
from fedjax._core.pytree import partition
from fedjax._core.types import Function


def call_with_backend(function: Function, like: PyTree, *arguments: PyTree) -> PyTree:
    """`function(device, *arguments)`, whose result has the types of `like`."""
    like, arguments = match_varying_axes((like, arguments))
    routine, operands = _Routine.of(function, like, arguments)
    program = jax.make_jaxpr(routine.plain)(*operands)
    if program.effects:  # Named axes and callbacks must stay in JAX's sight.
        results = jaxpr_as_fun(program)(*operands)
    else:
        results = routine.bind(operands, program)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def replayed(
    function: Function, record: Function, replay: Function, memo: list[tuple[int, ...]]
) -> Function:
    """`tuned`, for a function of a state and parameters, with a gradient that stores only a memo.

    `record` returns the result, which is like the state, and arrays of the shapes `memo`.
    `replay(device, memo, state, parameters)` is `function` again, in the form to differentiate.
    """

    @jax.custom_jvp
    def call(state: Array, parameters: PyTree) -> Array:
        return call_with_backend(function, state, state, parameters)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        state, (state_dot, *others) = primals[0], jax.tree.leaves(tangents)
        like = [jnp.zeros_like(state, shape=shape) for shape in memo]
        result, recorded = call_with_backend(record, (state, like), *primals)
        moving = [True] + [not isinstance(dot, SymbolicZero) for dot in others]
        dots = [jnp.zeros_like(state) if isinstance(state_dot, SymbolicZero) else state_dot]
        dots += partition(others, moving[1:])[0]

        def push(_: Backend, held: PyTree, dots: list[Array]) -> Array:
            point, others = partition(held[1], moving)
            return jax.jvp(lambda x: function(Backend(), *others(x)), (point,), (dots,))[1]

        def pull(run: Function, backend: Backend, held: PyTree, cotangent: Array) -> list[Array]:
            point, others = partition(held[1], moving)
            return jax.vjp(lambda x: run(backend, held[0], *others(x)), point)[1](cotangent)[0]

        lean = functools.partial(pull, replay)
        plain = functools.partial(pull, lambda backend, _, *primals: function(backend, *primals))
        return result, _linear(push, lean, plain, result, (recorded, primals), dots)

    call.defjvp(rule, symbolic_zeros=True)
    return lambda *arguments: call(*match_varying_axes(arguments))


def call_linear(function: Function, state: Array, parameters: PyTree) -> Array:
    """`function(state, parameters)`, which is linear in `state` but for its checks and tests."""

    def pull(_: Backend, parameters: PyTree, cotangent: Array) -> Array:
        # A linear function has the same derivative everywhere, so take it at zero.
        zero = jnp.zeros_like(cotangent)
        return jax.vjp(lambda state: function(state, parameters), zero)[1](cotangent)[0]

    def push(_: Backend, parameters: PyTree, state: Array) -> Array:
        return function(state, parameters)

    state, parameters = match_varying_axes((state, parameters))
    return _linear(push, pull, pull, state, parameters, state, in_sight=True)


def reported(ok: Array, message: str) -> Array:
    """`ok`, which under checkify must hold.

    A bare `debug_check` declares an effect. That would keep an export from being serialised,
    and every `jit` around it off the fast dispatch path.
    """

    def check(_: Array, ok: Array) -> list[Array]:
        checkify.debug_check(jnp.all(ok), message)
        return [ok]

    routine, operands = _Routine.of(lambda _, ok: ok, ok, (ok,))
    routine = dataclasses.replace(routine, check=check)
    return routine.bind(operands, jax.make_jaxpr(check)(*operands))[0]


def _linear(
    push: Function, lean: Function, plain: Function, like: Array, held: PyTree, linear: PyTree,
    in_sight: bool = False,
) -> Array:  # fmt: skip
    """`push(device, held, linear)`, whose transpose is `lean`, or `plain` to differentiate it."""
    routine, operands = _Routine.of(push, like, (held, linear))
    program = jax.make_jaxpr(routine.plain)(*operands) if in_sight else None
    if program is not None and program.effects:
        return jaxpr_as_fun(program)(*operands)[0]
    back, slow = (_Routine.of(pull, linear, (held, like))[0] for pull in (lean, plain))
    transpose = dataclasses.replace(back, plain=slow.plain)
    return dataclasses.replace(routine, transpose=transpose).bind(operands, program)[0]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Routine:
    """A function of flat operands. The first are never read: they give the results' types.

    With a `transpose`, it is linear in its last operands, one for each result of that.
    """

    results: int
    tuned: Function  # Takes a device first.
    plain: Function
    transpose: "_Routine | None" = None
    check: Function | None = None  # What checkify sees, for a batch too.

    @classmethod
    def of(
        cls, function: Function, like: PyTree, arguments: PyTree
    ) -> tuple["_Routine", list[Array]]:
        types, (leaves, tree) = jax.tree.leaves(like), jax.tree.flatten(arguments)
        results = len(types)

        def flat(backend: Backend, *operands: Array) -> list[Array]:
            return jax.tree.leaves(function(backend, *jax.tree.unflatten(tree, operands[results:])))

        # Zeros of a linear operand's type must not look like a function of it.
        operands = [*(ad.zeros_like_aval(jax.typeof(x)) for x in types), *map(jnp.asarray, leaves)]
        return cls(results, flat, functools.partial(flat, Backend())), operands

    def bind(self, operands: Sequence[Array], program: ClosedJaxpr | None = None) -> list[Array]:
        """The results. Checkify, and a reader of the jaxpr, see `program` in the call's place."""
        shown = {"call_jaxpr": program} if program and _checkify_looks_inside() else {}
        return _call.bind(*operands, routine=self, **shown)

    def mapped(self, axes: tuple[int | None, ...]) -> "_Routine":
        """This routine under `vmap`."""

        def tuned(backend: Backend, *operands: Array) -> list[Array]:
            return backend.map(functools.partial(self.tuned, backend), axes, *operands)

        transpose = self.transpose
        if transpose is not None:
            held = axes[self.results : -transpose.results]
            transpose = transpose.mapped((0,) * transpose.results + held + (0,) * self.results)
        return _Routine(self.results, tuned, jax.vmap(self.plain, axes), transpose, self.check)

    def __repr__(self) -> str:
        return "linear" if self.transpose else "tuned"


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, routine: _Routine, **shown: Any
) -> tuple[list[Array], list[int]]:
    # Results get the batch axis, and so do linear operands, as their cotangents will have it.
    held = range(routine.results, len(axes) - getattr(routine.transpose, "results", 0))
    leading = tuple(None if axis is None and i in held else 0 for i, axis in enumerate(axes))
    operands = jax.vmap(lambda *xs: xs, tuple(axes), leading)(*operands)
    program = shown.get("call_jaxpr")
    if program:
        mapped = routine.check or jax.vmap(jaxpr_as_fun(program), leading)
        program = jax.make_jaxpr(mapped)(*operands)
    return routine.mapped(leading).bind(operands, program), [0] * routine.results


def _differentiate(
    operands: Sequence[Array], dots: PyTree, *, routine: _Routine, **_: Any
) -> PyTree:
    moving = [not isinstance(dot, ad.Zero) for dot in dots]
    point, others = partition(list(operands), moving)
    directions = [dot for dot, moves in zip(dots, moving, strict=True) if moves]
    return jax.jvp(lambda x: routine.plain(*others(x)), (point,), (directions,))


def _transpose(cotangents: PyTree, *operands: PyTree, routine: _Routine, **_: Any) -> list[PyTree]:
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    linear = [ad.is_undefined_primal(x) for x in operands]
    values = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in operands]
    count = getattr(routine.transpose, "results", 0)
    if routine.transpose is None or any(linear[:-count]):
        point, others = partition(values, linear)
        bars = iter(jax.linear_transpose(lambda x: routine.plain(*others(x)), point)(cotangents)[0])
        return [next(bars) if is_linear else None for is_linear in linear]
    held = values[routine.results : -count]
    results = routine.transpose.bind([*values[-count:], *held, *cotangents])
    every = [None] * (len(operands) - count) + results
    return [bar if is_linear else None for bar, is_linear in zip(every, linear, strict=True)]


def _on_cpu(*operands: Array, routine: _Routine, **_: Any) -> list[Array]:
    return routine.tuned(cpu_for(operands[0], on_one_device(operands[0])), *operands)


def _on_accelerator(*operands: Array, routine: _Routine, **_: Any) -> list[Array]:
    return routine.tuned(Accelerator(), *operands)


class _Call(Primitive):
    multiple_results = True

    def is_high(self, *_: Any, **__: Any) -> bool:
        return False  # `call_jaxpr` is only shown, so JAX need not lower what it holds.

    def bind(self, *operands: Array, **parameters: Any) -> list[Array]:
        if "subfuns" in parameters:  # From checkify: `call_jaxpr`, with its errors made explicit.
            return parameters["subfuns"][0].call_wrapped(*operands)
        return super().bind(*operands, **parameters)


@functools.cache
def _checkify_looks_inside() -> bool:
    """Whether checkify's private protocol for calls still holds. If not, only messages are lost."""

    def check(ok: Array) -> list[Array]:
        checkify.debug_check(ok, "")
        return [ok]

    def call(ok: Array) -> list[Array]:
        routine = _Routine(1, lambda _, ok: [ok], lambda ok: [ok])
        return _call.bind(ok, routine=routine, call_jaxpr=jax.make_jaxpr(check)(ok))

    try:
        error, _ = jax.eval_shape(checkify.checkify(call), True)
    except Exception:
        return False
    return bool(jax.tree.leaves(error))


_call = _Call("fedjax")
_call.def_impl(lambda *operands, routine, **_: routine.tuned(Backend(), *operands))
_call.def_abstract_eval(lambda *types, routine, **_: types[: routine.results])
mlir.register_lowering(_call, mlir.lower_fun(_on_accelerator))
mlir.register_lowering(_call, mlir.lower_fun(_on_cpu), platform="cpu")
ad.primitive_jvps[_call] = _differentiate
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
