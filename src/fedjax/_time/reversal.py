"""The gradient of a linear cycle in constant memory: its recurrence runs backwards.

With momentum m, going back is the same recurrence with momentum 1/m and gain/m. So is the
adjoint q, once it is scaled by the product of the momenta. The two run side by side, and their
products add up to the gradient in the operator.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend, Loop
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import partition, pytree, static
from fedjax._core.types import Index
from fedjax._equation.equation import LinearEquation
from fedjax._equation.operator import Transposed
from fedjax._time.recurrence import Pair, Recurrence
from fedjax._time.scheme import Scheme

# The adjoint's mean grows with every step, and beyond so many its rounding would show.
_MAX_UNLEVELLED_STEPS = 24


@pytree
class _Tape:
    system: LinearEquation
    schemes: tuple[Scheme, Recurrence]
    idle: Index
    last: Pair | None
    moving: tuple[bool, ...] = static()


def reversible(
    schemes: tuple[Scheme, Recurrence],
    backend: Backend,
    system: LinearEquation,
    u: Array,
    idle: Index,
    last: PyTree,
) -> Array:
    """A cycle, given as its fastest scheme and as a recurrence, whose `last` state may be known."""

    @jax.custom_vjp
    def cycle(system: LinearEquation, u: Array, rest: PyTree) -> Array:
        return rest[0][0].run(backend, system, u, rest[1])

    def forward(*primals: PyTree) -> tuple[Array, _Tape]:
        moving = tuple(leaf.perturbed for leaf in jax.tree.leaves(primals[0]))
        system, u, (schemes, idle, last) = jax.tree.map(lambda leaf: leaf.value, primals)
        result, swept = schemes[1].sweep(backend, system, u, idle)
        return result, _Tape(
            system, schemes, idle, (last or swept) if any(moving) else None, moving
        )

    def backward(tape: _Tape, cotangent: Array) -> PyTree:
        if tape.last is not None:
            return *_pull_back(backend, tape, tape.last, cotangent), None
        # A polynomial in A has the same one in Aᵀ as its transpose.
        adjoint = LinearEquation(Transposed(tape.system.operator))
        return None, tape.schemes[0].run(backend, adjoint, cotangent, tape.idle), None

    cycle.defvjp(forward, backward, symbolic_zeros=True)
    return cycle(system, u, (schemes, idle, last))


def _pull_back(
    backend: Backend, tape: _Tape, last: Pair, cotangent: Array
) -> tuple[LinearEquation, Array]:
    table, halo = tape.schemes[1], tape.system.operator.halo
    n = table.steps
    weight = jnp.pad(table.weight, (1, 0))  # Entry k is for the states that undoing step k gives.
    drive = jnp.pad(table.drive, (1, 0))

    def step(constants: PyTree, state: tuple[Pair, Pair], j: Index) -> tuple[Pair, Pair]:
        (system, driver), (p, q), k = constants, state, n - 1 - j
        momentum = 1 / (1 - table.friction[k])
        gain = momentum * table.gain[k]
        force = gain * system.operator.transposed(q[0])
        return (
            table.leap(backend, p, momentum, gain * system.rate(p[0])),
            table.leap(
                backend, q, momentum, force if driver is None else force + drive[k] * driver
            ),
        )

    def widened(leaves: list[Array], like: Array) -> list[Array]:
        # Where arrays are cut into blocks, a total must have an entry for each value.
        return leaves if halo is None else [jnp.broadcast_to(x, like.shape) for x in leaves]

    def tally(constants: PyTree, state: tuple[Pair, Pair], j: Index, depth: int) -> list[Array]:
        leaves, others = partition(constants[0], tape.moving)

        def terms(age: int) -> list[Array]:
            p, q = state[0][age], state[1][age]
            (bars,) = jax.vjp(lambda x: others(x).rate(p), widened(leaves, p))[1](q)
            return [weight[n - 1 - j + age].astype(bar.dtype) * bar for bar in bars]

        return [sum_of(parts) for parts in zip(*map(terms, range(depth)), strict=True)]

    level: Array | float = 0.0
    if n > _MAX_UNLEVELLED_STEPS and tape.system.source is None:
        level, own = map(tape.system.operator.constant_part, (cotangent, last[0]))
        cotangent, last = cotangent - level, (last[0] - own, last[1] - own)
    start = (
        last[::-1],
        backend.materialize((table.drive[-1] * cotangent, jnp.zeros_like(cotangent))),
    )
    loop = Loop(step, n, tally, (0, n - tape.idle), halo)
    constants = tape.system, None if table.own_share is None else cotangent
    (_, q), totals = backend.loop(loop, constants, (start, tally(constants, start, -1, 1)))
    u_bar = q[0] - q[1] if table.own_share is None else q[0] - q[1] + table.own_share * cotangent
    leaves = partition(tape.system, tape.moving)[0]
    (bars,) = jax.vjp(lambda x: widened(x, cotangent), leaves)[1](totals)
    given = iter(bars)
    system_bar = [next(given) if moves else None for moves in tape.moving]
    return jax.tree.unflatten(jax.tree.structure(tape.system), system_bar), u_bar + level
