"""The gradient of a linear cycle in constant memory: its recurrence runs backwards.

The cycle is that of `recurrence.py`, with f(p) = A p + source, and its result is y = Σ c[k] p[k]:

    p[k+1] = p[k] + m[k] (p[k] − p[k−1]) + gain[k] f(p[k])                                    (1)

**The iterates.** Autodiff would store every p[k]. But (1) can be solved for p[k−1]:

    p[k−1] = p[k] + (p[k] − p[k+1]) / m[k] + gain[k] / m[k] · f(p[k])                         (2)

So the last two iterates give all the others. This is safe where undoing a diffusion is not, because
the momentum keeps every frequency oscillating. Its amplitude falls at most as a power of k, not
exponentially, so none decays below the rounding error.

**The adjoint.** Let ȳ be the cotangent of y, and λ[k] that of p[k]. Transposing (1) gives

    λ[k] = c[k] ȳ + (1 + m[k]) λ[k+1] + gain[k] Aᵀ λ[k+1] − m[k+1] λ[k+2]

With μ[k] = m[0] ⋯ m[k] and q[k] = μ[k] λ[k+1], that takes the very form of (2):

    q[k−1] = q[k] + (q[k] − q[k+1]) / m[k] + gain[k] / m[k] · Aᵀ q[k] + result_weight[k−1] ȳ    (3)

It starts from q[n] = 0 and q[n−1] = result_weight[n−1] ȳ, where result_weight[k] = μ[k] c[k+1].

**The gradients.** One loop runs (2) and (3) side by side, from k = n − 1 down to 0. The arrays θ of
the equation enter through f alone, and u is both p[0] and p[−1]. So

    θ̄ = Σ gradient_weight[k] · (∂f/∂θ at p[k])ᵀ q[k]       with gradient_weight = gain / μ     (4)
    ū = q[−1] − q[0] + c[0] ȳ                                                                 (5)

The loop holds two p, two q and the sums of (4), whatever n is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.loop import Carry, Loop
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import partition, pytree, static
from fedjax._core.types import Index
from fedjax._equation.equation import LinearEquation
from fedjax._equation.operator import Transposed
from fedjax._time.recurrence import Recurrence, momentum_step
from fedjax._time.scheme import Pair, Scheme

# The mean of ȳ makes q grow with every step, and beyond so many steps its rounding would show.
_MAX_STEPS_WITH_MEAN = 24


class ReversibleCycle(NamedTuple):
    """One cycle in two forms that have the same result.

    Attributes:
        scheme: The cycle's own form, such as FED's steps. It runs when no iterate is needed later.
        recurrence: What can run backwards.
        padding: How many steps in front have zero coefficients; see `Scheme`.
        last: (p[n], p[n−1]), if they are known already.
    """

    scheme: Scheme
    recurrence: Recurrence
    padding: Index
    last: Pair | None


@pytree
class _Residuals:
    equation: LinearEquation
    cycle: ReversibleCycle
    perturbed: tuple[bool, ...] = static()  # For each leaf of the equation: is it part of θ?


def run_reversibly(
    backend: Backend, equation: LinearEquation, u: Array, cycle: ReversibleCycle
) -> Array:
    """`u` after `cycle`, with a VJP in `equation` and `u` that stores only two iterates."""

    @jax.custom_vjp
    def run(equation: LinearEquation, u: Array, cycle: ReversibleCycle) -> Array:
        return cycle.scheme.run(backend, equation, u, cycle.padding)

    def forward(*arguments: object) -> tuple[Array, _Residuals]:
        # With `symbolic_zeros`, each leaf arrives wrapped, and says whether it is differentiated.
        wrapped_equation, _, _ = arguments
        perturbed = tuple(leaf.perturbed for leaf in jax.tree.leaves(wrapped_equation))
        equation, u, cycle = jax.tree.map(lambda leaf: leaf.value, arguments)
        # If `cycle.last` is given and nobody reads the result, XLA drops this sweep as dead code.
        result, last = cycle.recurrence.sweep(backend, equation, u, cycle.padding)
        needed = (cycle.last or last) if any(perturbed) else None
        return result, _Residuals(equation, cycle._replace(last=needed), perturbed)

    def backward(residuals: _Residuals, y_bar: Array) -> tuple[LinearEquation | None, Array, None]:
        cycle = residuals.cycle
        if cycle.last is not None:
            return *_run_backwards(backend, residuals, cycle.last, y_bar), None
        # Only ū is wanted. The cycle is a polynomial in A, so its transpose is the same one in Aᵀ.
        adjoint = LinearEquation(Transposed(residuals.equation.operator))
        return None, cycle.scheme.run(backend, adjoint, y_bar, cycle.padding), None

    run.defvjp(forward, backward, symbolic_zeros=True)
    return run(equation, u, cycle)


class _Constants(NamedTuple):
    equation: LinearEquation
    y_bar: Array | None  # None where the last term of (3) is zero in every step.


class _State(NamedTuple):
    """Before step k is undone: p = (p[k], p[k+1]) and q = (q[k], q[k+1])."""

    p: Pair
    q: Pair


def _run_backwards(
    backend: Backend, residuals: _Residuals, last: Pair, y_bar: Array
) -> tuple[LinearEquation, Array]:
    """θ̄ and ū, by equations (2) to (5)."""
    equation, perturbed = residuals.equation, residuals.perturbed
    recurrence, halo = residuals.cycle.recurrence, equation.operator.halo
    n = recurrence.steps
    # Shifted by one: entry k belongs to the iterates of index k − 1, which undoing step k gives.
    gradient_weight = jnp.pad(recurrence.gradient_weight, (1, 0))
    result_weight = jnp.pad(recurrence.result_weight, (1, 0))

    def undo_step(constants: _Constants, state: _State, iteration: Index) -> _State:
        k = n - 1 - iteration
        momentum = 1 / (1 - recurrence.friction[k])
        gain = momentum * recurrence.gain[k]
        q_force = gain * constants.equation.operator.transposed(state.q.latest)
        p = momentum_step(backend, state.p, momentum, gain * constants.equation.rhs(state.p.latest))
        if constants.y_bar is not None:
            q_force += result_weight[k] * constants.y_bar
        return _State(p, momentum_step(backend, state.q, momentum, q_force))

    def per_pixel(theta: list[Array], like: Array) -> list[Array]:
        # A loop with a halo may be cut into overlapping blocks. A sum over pixels would count the
        # overlaps twice, so keep an entry for each pixel, and add those up after the loop.
        return theta if halo is None else [jnp.broadcast_to(x, like.shape) for x in theta]

    def summands(constants: _Constants, state: _State, iteration: Index, count: int) -> list[Array]:
        """The terms of (4) for the latest iterates, and with `count` = 2 for the previous too."""
        operator = constants.equation.operator.for_stored_cotangents()
        theta, combine = partition(LinearEquation(operator, constants.equation.source), perturbed)

        def term(age: int) -> list[Array]:
            p, q = state.p[age], state.q[age]
            _, pullback = jax.vjp(lambda theta: combine(theta).rhs(p), per_pixel(theta, p))
            weight = gradient_weight[n - 1 - iteration + age]
            return [weight.astype(bar.dtype) * bar for bar in pullback(q)[0]]

        return [sum_of(terms) for terms in zip(*map(term, range(count)), strict=True)]

    # The mean of ȳ passes straight to ū, and that of p changes no term of (4). So take both out.
    y_bar_mean: Array | float = 0.0
    if n > _MAX_STEPS_WITH_MEAN and equation.source is None:
        y_bar_mean = equation.operator.removable_mean(y_bar)
        p_mean = equation.operator.removable_mean(last.latest)
        y_bar = y_bar - y_bar_mean
        last = Pair(last.latest - p_mean, last.previous - p_mean)

    first_q = Pair(recurrence.result_weight[-1] * y_bar, jnp.zeros_like(y_bar))
    start = _State(p=Pair(last.previous, last.latest), q=backend.materialize(first_q))
    constants = _Constants(equation, None if recurrence.weight_of_u is None else y_bar)
    loop = Loop(undo_step, n, summands, active=(0, n - residuals.cycle.padding), halo=halo)
    end, sums = backend.run_loop(loop, constants, Carry(start, summands(constants, start, -1, 1)))

    u_bar = end.q.latest - end.q.previous
    if recurrence.weight_of_u is not None:
        u_bar += recurrence.weight_of_u * y_bar
    theta, _ = partition(equation, perturbed)
    _, sum_over_pixels = jax.vjp(lambda theta: per_pixel(theta, y_bar), theta)
    theta_bar = iter(sum_over_pixels(sums)[0])
    leaves = [next(theta_bar) if flag else None for flag in perturbed]
    return jax.tree.unflatten(jax.tree.structure(equation), leaves), u_bar + y_bar_mean
