"""Solves B x = b, and makes sure that the error is small at every pixel, not just the residual.

**The error.** A small residual r can hide a large error, such as a wrong level in a region that
only weak links reach. For the preconditioned residual z = M⁻¹ r, the error is (M⁻¹B)⁻¹ z. So it is
about z / λ at most, where λ is the least eigenvalue of M⁻¹B. The iteration for x cannot tell λ,
since the mode that is slowest may be just the one that it has not noticed.

**The witness** tells it. That is the solution of B w = D 1, where D is the diagonal of B: each
pixel gets a source. We iterate until no pixel has more than half of its source left as a residual.
No enclosed region can escape this test, however small or weakly tied it is. For its sources all
have one sign, so half of their sum must already flow out through its ties. That outflow is
proportional to w in the region, and so w has reached half of its true value there.

The iteration has multiplied the first residual by a polynomial R(M⁻¹B), with R(0) = 1 and positive
roots, so R(λ) ≥ 1 − λ |R'(0)|. The slowest mode has fallen to a half, and so 1 / λ ≤ 2 |R'(0)|. We
call that the *amplification*, and iterate for x until amplification · z is small at each pixel.
This is an estimate and no proof, and a property test holds it to account.

**Rounding.** Moving x by Δ leaves errors of a few ε D Δ in the residual that the iteration updates.
As w = B⁻¹ D 1, they cost x up to a few ε Δ · max w. If that could matter, the residual is computed
afresh and another run corrects x. Its move is far smaller, and so is its rounding.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.primitive import call_opaquely, call_with_backend
from fedjax._core.arrays import largest_size
from fedjax._equation.closure import closures_in
from fedjax._equation.failure import Failure
from fedjax._solvers.conjugate_gradients import Iterate, conjugate_gradients
from fedjax._solvers.jacobi import JacobiSystem
from fedjax._solvers.solution import Report, Stopping

# The promise: no error beyond this share of max |x|. In a steady state, that is within its range.
MAX_ERROR = 1e-3
# The goal for the estimate, as a multiple of the tolerance.
_GOAL_OVER_TOLERANCE = 1e3
_MAX_RUNS = 6


class Witness(NamedTuple):
    """What the witness has shown of B, for each channel. A gradient's solve reuses it."""

    amplification: Array  # Infinite if the witness has failed.
    height: Array  # max w


def solve_certified(
    system: JacobiSystem,
    b: Array,
    guess: Array | None,
    stopping: Stopping,
    witness: Witness | None = None,
) -> tuple[Report, Witness | None]:
    """Solve B x = b. It cannot be differentiated; `implicit.py` adds that.

    If the system `is_diffusion`, the first axis counts channels, each of which is a system of its
    own, and a witness runs unless one is given. Otherwise only the residual is tested.
    """
    scalar = jnp.zeros_like(b, shape=())
    per_channel = jnp.zeros_like(b, shape=b.shape[:1]) if system.is_diffusion else scalar
    like = Report(b, scalar, scalar, scalar), Witness(per_channel, per_channel)
    call = call_with_backend if closures_in(system) else call_opaquely
    solve = functools.partial(_solve, stopping=stopping)
    (x, residual, failure, cycles), witness = call(solve, like, system, b, guess, witness)
    report = Report(x, residual, failure.astype(jnp.int32), cycles.astype(jnp.int32))
    return report, witness if system.is_diffusion else None


class _Progress(NamedTuple):
    """What one run of conjugate gradients hands to the next.

    Attributes:
        residual: That of x, computed afresh.
        runs: How many have corrected x. It is −1 before the witness has run.
        doubt: What the last run's rounding may have cost, over max |x|. Infinite if it was cut off.
        squares: ‖residual‖², and `floor` the part of it that rounding x to its type explains.
    """

    x: Array
    residual: Array
    witness: Witness
    runs: Array
    cycles: Array
    doubt: Array
    squares: Array
    floor: Array


def _solve(
    backend: Backend,
    system: JacobiSystem,
    b: Array,
    guess: Array | None,
    known: Witness | None,
    *,
    stopping: Stopping,
) -> tuple[Report, Witness]:
    eps, is_diffusion = float(jnp.finfo(b.dtype).eps), system.is_diffusion
    tolerance = max(stopping.tolerance, eps / 100)
    allowed = max(min(MAX_ERROR, _GOAL_OVER_TOLERANCE * tolerance), 64 * eps)
    goal = allowed / 2  # One half is for the iteration's error, and the other for rounding.
    packed = system.for_backend(backend, stopping.steps)
    pack, unpack = packed.packing.pack, packed.packing.unpack

    def axes(x: Array) -> tuple[int, ...]:
        """Those of one system. In a diffusion, each channel is a system of its own."""
        return tuple(range(1 if is_diffusion else 0, x.ndim))

    def total(x: Array) -> Array:
        return x.sum(axes(x), keepdims=True)

    def largest(x: Array) -> Array:
        return largest_size(x, axes(x))

    # Solving for b / max|b| keeps the squares within range.
    b, diagonal = pack(b), pack(system.diagonal)
    size = largest(b)
    unit = jnp.where(size == 0, 1, size)
    b = b / unit
    squared_b, squared_diagonal = total(b * b), total(diagonal * diagonal)

    def run(last: _Progress) -> _Progress:
        """One run of conjugate gradients: first the witness's, and then those that correct x.

        The two kinds share this code so that the iteration is compiled only once. They differ thus:

                           the witness                  a correction
            solves         B w = D 1                    B Δ = the residual of x
            is done at     residual ≤ D / 2 everywhere  the tolerance, and amplification · z ≤ goal
            may take       half of the cycles           all that are left
            updates        `witness`                    `x` and `doubt`
        """
        is_witness = last.runs < 0
        # Without a witness's answer, the residual alone decides, and the solve has failed.
        amplification = jnp.nan_to_num(last.witness.amplification, posinf=0)
        residual_goal = jnp.maximum(tolerance**2 * squared_b, last.floor)
        residual_goal = jnp.where(is_witness, squared_diagonal / 4, residual_goal)

        def is_done(new: Iterate, z: Array) -> Array:
            is_small = (total(new.residual * new.residual) <= residual_goal).all()
            if not is_diffusion:
                return is_small

            def is_right_at_each_pixel() -> Array:
                share_left = new.residual / jnp.where(diagonal > 0, diagonal, 1)
                error = largest(jnp.where(is_witness, share_left, amplification * z))
                return (error <= jnp.where(is_witness, 0.5, goal * largest(last.x + new.x))).all()

            # These maxima cost a fifth of an iteration, so take them only if they can decide.
            return lax.cond(is_small, is_right_at_each_pixel, lambda: is_small)

        budget = stopping.max_cycles - last.cycles
        budget = jnp.where(is_witness, jnp.floor(budget / 2), budget)
        rhs = backend.materialize(jnp.where(is_witness, diagonal, last.residual))
        end = conjugate_gradients(backend, packed, rhs, total, is_done, budget)

        x = backend.materialize(last.x + jnp.where(is_witness, 0, end.x))
        residual, move = backend.materialize(packed.operator(x) + b), largest(end.x)
        shown = Witness(jnp.where(end.is_done, 2 * jnp.maximum(end.slope, 1), jnp.inf), move)
        witness = Witness(
            *(jnp.where(is_witness, *pair) for pair in zip(shown, last.witness, strict=True))
        )
        doubt = jnp.minimum(4 * eps * witness.height, 1) * move
        doubt = jnp.where(doubt == 0, 0, doubt / largest(x))
        doubt = jnp.where(end.is_done & ~is_witness, doubt, jnp.inf)
        floor = (4 * eps * system.radius) ** 2 * total(jnp.square(diagonal * x))
        cycles = last.cycles + end.cycles
        return _Progress(
            x, residual, witness, last.runs + 1, cycles, doubt, total(residual**2), floor
        )

    def is_met(last: _Progress, goal: float) -> Array:
        is_small = jnp.sqrt(last.squares) <= tolerance * jnp.sqrt(squared_b) + jnp.sqrt(last.floor)
        if not is_diffusion:  # A diverged x is huge, and so is its rounding: that excuses nothing.
            return (is_small & (last.squares <= max(tolerance, 0.1) ** 2 * squared_b)).all()
        return (is_small & (last.doubt <= goal)).all()

    def goes_on(last: _Progress) -> Array:
        has_room = (last.runs < _MAX_RUNS) & (last.cycles < stopping.max_cycles)
        return has_room & jnp.isfinite(last.squares).all() & ~is_met(last, goal)

    zeros, x, residual = jnp.zeros_like(size), jnp.zeros_like(b), b  # `zeros`: one for each system.
    if guess is not None:
        x = jnp.where(size > 0, pack(guess) / unit, 0)
        residual = packed.operator(x) + b
    witness = Witness(*(zeros + w.reshape(zeros.shape) for w in known or (zeros, zeros)))
    cycles = jnp.zeros_like(b, shape=())
    runs = jnp.full_like(cycles, -1 if is_diffusion and known is None else 0)
    squares = squared_b if guess is None else total(residual**2)
    start = _Progress(x, residual, witness, runs, cycles, zeros + jnp.inf, squares, zeros)
    end = lax.while_loop(goes_on, run, start)

    # The reported residual is that of all channels together, so bring them back to one scale.
    weight = jnp.square(unit / unit.max())
    whole = (weight * squared_b).sum()
    relative = jnp.sqrt((weight * end.squares).sum() / jnp.where(whole == 0, 1, whole))
    has_failed = ~is_met(end, MAX_ERROR / 2) | jnp.isinf(end.witness.amplification).any()
    ran_out = 2 * end.cycles + 1 >= stopping.max_cycles  # The witness gives up after half of them.
    cause = jnp.where(ran_out, int(Failure.OUT_OF_CYCLES), int(Failure.ROUNDING))
    cause = jnp.where(jnp.isfinite(relative), cause, int(Failure.NOT_FINITE))
    failure = jnp.where(has_failed, cause, 0).astype(b.dtype)
    shape = b.shape[:1] if is_diffusion else ()
    witness = Witness(*(w.reshape(shape) for w in end.witness))
    return Report(unpack(end.x * unit), relative, failure, end.cycles), witness
