"""Derivatives of any order for a loop whose length is known only when it has run.

JAX can differentiate a `while_loop` in forward mode, but cannot transpose it. So the caller gives
us the function y = F(x) and its backward pass Fᵀ(x, ȳ) = F'(x)ᵀ ȳ, both as such loops. As in
`derivatives.py`, the tangent F'(x) dx is one linear call, whose transpose is the backward pass.

A second derivative differentiates those two calls, so each needs a backward pass in turn. Write
H(x, ȳ) for the Hessian of ⟨ȳ, F(x)⟩. It is symmetric, so its transpose is itself, and H v is just
the forward-mode derivative of the backward pass:

    function                 cotangent   of x         of the second argument
    (x, dx) ↦ F'(x) dx       ȳ           H(x, ȳ) dx   F'(x)ᵀ ȳ
    (x, ȳ)  ↦ F'(x)ᵀ ȳ       v           H(x, ȳ) v    F'(x) v

Both are again a function with its backward pass, and so the construction repeats to any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from fedjax._backend.backend import PORTABLE, Backend
from fedjax._backend.derivatives import linear_routine
from fedjax._backend.primitive import bind, call_opaquely
from fedjax._backend.routine import flatten_call
from fedjax._backend.settings import with_present_settings
from fedjax._backend.sharding import match_varying_axes
from fedjax._core.pytree import partition

Params = TypeVar("Params")
Out = TypeVar("Out")
Report = TypeVar("Report")
Tape = TypeVar("Tape")

# For each leaf of a pytree: is it differentiated? Tangents and cotangents list only those that are.
Mask: TypeAlias = Sequence[bool]


class _Reversible(NamedTuple):
    """F and its backward pass. JAX must be able to differentiate both in forward mode."""

    apply: Callable[[PyTree], PyTree]
    pull_back: Callable[[PyTree, Mask, PyTree], list[Array]]


def call_with_tape(
    run: Callable[[Backend, Array, Params], tuple[Out, Report]],
    state: Array,
    params: Params,
    *,
    record: Callable[[Backend, Array, Params], tuple[Out, Report, Tape]],
    replay: Callable[[Backend, Array, Params, Tape], Out],
    replay_for_gradient: Callable[[Backend, Array, Params, Tape, bool], Out],
    results_like: Callable[[Array, Params], tuple[Out, Report, Tape]],
) -> tuple[Out, Report]:
    """`run(backend, state, params)`, whose derivatives hold the decisions of that run fixed.

    It returns a result, and a report that has no derivative.

    Args:
        record: The same as `run`, and a tape: its decisions, and perhaps some of its states.
        replay: The result once more, by the tape's decisions. It serves forward mode.
        replay_for_gradient: A function like `replay` whose VJP is the backward pass. Its last
            argument says whether it may use the tape's states, which have no derivatives.
        results_like: Arrays with the shapes and types of what `record` returns. The first of them
            chooses the backend, as `state` does for the backward pass.
    """

    def pull_back(backend: Backend, uses_states: bool, x: PyTree, mask: Mask, y_bar: Out) -> PyTree:
        leaves, combine = partition(x, mask)

        def replayed(leaves: list[Array]) -> Out:
            state, params, tape = combine(leaves)
            return replay_for_gradient(backend, state, params, tape, uses_states)

        return jax.vjp(replayed, leaves)[1](y_bar)[0]

    replayed = _Reversible(
        lambda x: replay(PORTABLE, *x), functools.partial(pull_back, PORTABLE, False)
    )

    def tangent(x: PyTree, dx: PyTree, like: Out) -> Out:
        def fast_pull_back(backend: Backend, x: PyTree, mask: Mask, y_bar: Out) -> list[Array]:
            return pull_back(backend, True, x, mask, y_bar)

        state_tangent, *others = dx  # The state always counts, as it chooses the backend.
        if isinstance(state_tangent, SymbolicZero):
            state_tangent = jnp.zeros_like(x[0])
        return _tangent(replayed, x, (state_tangent, *others), like, fast_pull_back)

    @jax.custom_jvp
    def recorded(result: Out, x: PyTree) -> Out:
        """`result`, with the derivatives of the replay of x = (state, params, tape)."""
        return result

    @functools.partial(recorded.defjvp, symbolic_zeros=True)
    @with_present_settings
    def recorded_jvp(primals: tuple[Out, PyTree], tangents: tuple[Out, PyTree]) -> tuple[Out, Out]:
        result, x = primals
        return recorded(result, x), tangent(x, tangents[1], result)

    @jax.custom_jvp
    def call(state: Array, params: Params) -> tuple[Out, Report]:
        return call_opaquely(run, results_like(state, params)[:2], state, params)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @with_present_settings
    def call_jvp(primals: tuple[Array, Params], tangents: tuple[Array, Params]) -> PyTree:
        constants = lax.stop_gradient(primals)
        result, report, tape = call_opaquely(record, results_like(*constants), *constants)
        no_tangents = jax.custom_derivatives.zero_from_primal((report, tape), symbolic_zeros=True)
        x, dx = (*primals, tape), (*tangents, no_tangents[1])
        return (recorded(result, x), report), (tangent(x, dx, result), no_tangents[0])

    return call(*match_varying_axes((state, params)))


def _tangent(
    function: _Reversible,
    x: PyTree,
    dx: PyTree,
    like: Out,
    fast_pull_back: Callable[[Backend, PyTree, Mask, Out], list[Array]] | None = None,
) -> Out:
    """F'(x) dx, as a linear call that JAX can transpose, and differentiate again."""
    mask = [not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(dx)]
    forward, backward = _forward_derivative(function, mask), _backward_pass(function, mask)

    def transpose(backend: Backend, x: PyTree, y_bar: Out) -> list[Array]:
        if fast_pull_back is None:
            return function.pull_back(x, mask, y_bar)
        return fast_pull_back(backend, x, mask, y_bar)

    tangents, _ = partition(dx, mask)
    routine, operands = linear_routine(
        lambda _, x, tangents: forward.apply((x, tangents)),
        transpose,
        lambda _, x, y_bar: _call(backward, (x, y_bar)),
        like,
        x,
        tangents,
    )
    to_differentiate, _ = flatten_call(lambda _, *both: _call(forward, both), like, (x, tangents))
    routine = dataclasses.replace(routine, portable=to_differentiate.portable)
    return jax.tree.unflatten(jax.tree.structure(like), bind(routine, operands))


def _call(function: _Reversible, x: PyTree) -> PyTree:
    """F(x), in a form that JAX can differentiate in both modes."""
    call = jax.custom_jvp(with_present_settings(function.apply))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @with_present_settings
    def call_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        result = call(*primals)
        return result, _tangent(function, primals[0], tangents[0], result)

    return call(x)


def _forward_derivative(function: _Reversible, mask: Mask) -> _Reversible:
    """The first row of the table: (x, dx) ↦ F'(x) dx."""

    def apply(both: tuple[PyTree, list[Array]]) -> PyTree:
        return _along(function.apply, both[0], mask, both[1])

    def pull_back(both: tuple[PyTree, list[Array]], wanted: Mask, y_bar: PyTree) -> list[Array]:
        (x, dx), in_x, in_dx = both, wanted[: len(mask)], wanted[len(mask) :]
        x_bar = (
            _along(lambda x: function.pull_back(x, in_x, y_bar), x, mask, dx) if any(in_x) else []
        )
        dx_bar = partition(function.pull_back(x, mask, y_bar), in_dx)[0] if any(in_dx) else []
        return [*x_bar, *dx_bar]

    return _Reversible(apply, pull_back)


def _backward_pass(function: _Reversible, mask: Mask) -> _Reversible:
    """The second row of the table: (x, ȳ) ↦ F'(x)ᵀ ȳ."""

    def apply(both: tuple[PyTree, PyTree]) -> list[Array]:
        return function.pull_back(both[0], mask, both[1])

    def pull_back(both: tuple[PyTree, PyTree], wanted: Mask, v: list[Array]) -> list[Array]:
        (x, y_bar), in_x, in_y = both, wanted[: len(mask)], wanted[len(mask) :]
        x_bar = (
            _along(lambda x: function.pull_back(x, in_x, y_bar), x, mask, v) if any(in_x) else []
        )
        y_bar_bar = partition(_along(function.apply, x, mask, v), in_y)[0] if any(in_y) else []
        return [*x_bar, *y_bar_bar]

    return _Reversible(apply, pull_back)


def _along(function: Callable[[PyTree], Out], x: PyTree, mask: Mask, dx: list[Array]) -> Out:
    """The derivative of `function` at x, where the leaves in `mask` move by dx."""
    leaves, combine = partition(x, mask)
    return jax.jvp(lambda leaves: function(combine(leaves)), (leaves,), (list(dx),))[1]
