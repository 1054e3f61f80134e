"""The linear system of a steady state, for one stencil and one image.

At each free pixel, what flows in must balance: A v + source − rate · (v − target) = 0. Let
v = level + x, where the unknown x is zero at the other pixels, and let F = diag(free). Then

    B x = b,    with B = F (rate − A) F
                and  b = F (source + rate · (target − level) + A (1 − F) (values − level))

The level is the constant that fits best, 1ᵀb = 0. So it lies within the result's range, however far
off a sample is that has no pull. An error that is small beside x is then small beside that range.

Arrays here have the axes (channel, *spatial). All but `values` may have one channel for all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._core.arrays import largest_size, least_divisor, power_of_two, quotient, sum_of
from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray
from fedjax._equation.failure import Failure
from fedjax._equation.forcing import Forcing
from fedjax._solvers.implicit import solve_linear
from fedjax._solvers.multigrid import MultigridSystem
from fedjax._solvers.solution import Report, Stopping
from fedjax._space.components import ANCHORED, component_labels, component_sums, pixel_numbers
from fedjax._space.stencil import Stencil
from fedjax._space.window import Window

# The sources of a closed region balance if their sum is within this share of their sizes' sum.
_IMBALANCE = 1e-5


class Balance(NamedTuple):
    """A steady state's equation, multiplied by the masses.

    Attributes:
        values: Those of the pixels that are not `free`, and the start of those that are.
        forcings: What each term adds.
        mass: A region without a way out keeps Σ mass · values. This is None if the start has no
            meaning, as in `inpaint`. Each pixel of such a region then simply keeps its value.
        valid: Which pixels are in the domain, if not all.
    """

    stencil: Stencil
    free: Array
    values: Array
    forcings: tuple[Forcing, ...]
    mass: Array | None
    valid: AnyArray | None = None

    @property
    def rate(self) -> Array:
        rates = [x.rate for x in self.forcings if x.rate is not None]
        return sum_of([jnp.zeros_like(self.free, self.values.dtype), *rates])

    @property
    def sources(self) -> list[Array]:
        return [x.source for x in self.forcings if x.source is not None]

    def labels(self) -> Array:
        """Names the *closed regions*, which no link ties to a fixed pixel or to a pull.

        They have no way out, and would make B singular. All other pixels are `ANCHORED`.
        """
        is_anchor = jnp.broadcast_arrays(~self.free | (self.rate != 0), *self.stencil.weights)[0]
        return component_labels(self.stencil, is_anchor)

    def system(self, level: Array) -> tuple[MultigridSystem, Array]:
        """B and b, scaled to a largest degree near 1. A pixel with nothing to solve gets x = 0."""
        info = jnp.finfo(self.values.dtype)
        mask = self.free.astype(info.dtype)
        degree, rate = lax.stop_gradient((mask * self.stencil.absolute_degree(), mask * self.rate))
        scale = 1 / power_of_two(largest_size(degree))
        stencil = self.stencil.scaled(scale)
        operator = stencil.congruent(mask)
        b = mask * stencil(jnp.where(self.free, 0, self.values - level))
        # Beyond 1 / ε a pull outweighs the links to the last digit, and more would only overflow.
        row_scale = mask * jnp.minimum(
            scale, 1 / info.eps / jnp.maximum(rate, info.tiny / info.eps)
        )
        for forcing in self.forcings:
            forcing = forcing.times(row_scale)
            b += forcing.at(level)
            operator = operator if forcing.rate is None else operator.damped(forcing.rate)
        diagonal = scale * degree + row_scale * rate
        is_linked = diagonal > least_divisor(info.dtype)
        operator = operator.damped((~is_linked).astype(info.dtype))
        diagonal = jnp.where(is_linked, diagonal, 1)
        is_inpainting = self.mass is None
        return MultigridSystem(operator, diagonal, radius=2.0, has_samples=is_inpainting), b

    def level(self) -> Array:
        """1ᵀb / 1ᵀB1 for each channel, where b is that of the level 0. It has no derivative."""
        balance = lax.stop_gradient(self)
        system, b = balance.system(jnp.zeros_like(self.values, shape=(1,) * self.values.ndim))
        assert system.operator.decay is not None
        axes = tuple(range(1, b.ndim))
        ties = jnp.where(self.free, system.operator.decay, 0).sum(axes, keepdims=True)
        return b.sum(axes, keepdims=True) / jnp.where(ties > 0, ties, jnp.inf)


def solve_balance(
    balance: Balance, stopping: Stopping, window: Window | None = None, guess: Array | None = None
) -> Report:
    """The steady state, at all pixels."""
    if window is not None:
        part = window.cut(balance)
        stencil = replaced(part.stencil, packing=replaced(part.stencil.packing, shape=window.shape))
        report = solve_balance(part._replace(stencil=stencil), stopping)
        return report._replace(value=window.pasted(report.value, balance.values))

    labels = balance.labels()
    if balance.mass is not None:
        return _with_closed_regions(balance, labels, stopping, guess)
    is_closed = labels != ANCHORED
    report = _solve_anchored(balance._replace(free=balance.free & ~is_closed), stopping, guess)
    for source in balance.sources:
        report = report.failing(Failure.NO_WAY_OUT, is_closed & (source != 0))
    return report


def _solve_anchored(balance: Balance, stopping: Stopping, guess: Array | None) -> Report:
    level = balance.level()
    system, b = balance.system(level)
    guess = None if guess is None else jnp.where(balance.free, guess - level, 0)
    report = solve_linear(system, b, guess, stopping)
    x = report.value
    if balance.sources and balance.mass is not None:
        x += lax.stop_gradient(_missed_level(balance, level, x))
    return report._replace(value=jnp.where(balance.free, level + x, balance.values))


def _missed_level(balance: Balance, level: Array, x: Array) -> Array:
    """The constant that x lacks for all flows into the domain to add up to 0.

    If the sources nearly cancel and the ties are weak, as with a tiny fidelity, their rounding in
    the residual is enough to shift the level. This sum leaves out the links, which cancel exactly.
    """
    balance, level, x = lax.stop_gradient((balance, level, x))
    axes, zero = tuple(range(1, x.ndim)), jnp.zeros_like(x)
    held = (~balance.free).astype(x.dtype)
    ties = balance.rate + balance.stencil(held)
    pulls = [f._replace(source=None).at(level) for f in balance.forcings if f.rate is not None]
    inflow = sum_of([balance.stencil(held * (balance.values - level)), *pulls]) - ties * x
    ties, inflow, source = (
        jnp.where(balance.free, y, zero) for y in (ties, inflow, sum_of(balance.sources))
    )
    # Whole multiples of `unit` add up without rounding, and what is left of each is small.
    unit = power_of_two(largest_size(source, axes)) / 256
    coarse = unit * jnp.round(source / unit)
    net = coarse.sum(axes, keepdims=True) + (source - coarse + inflow).sum(axes, keepdims=True)
    shift = quotient(net, ties.sum(axes, keepdims=True))
    return jnp.where(jnp.isfinite(shift), shift, 0)


def _with_closed_regions(
    balance: Balance, labels: Array, stopping: Stopping, guess: Array | None
) -> Report:
    """Hold one pixel of each closed region, solve, and then shift the region to keep its mean."""
    is_closed, values, mass = labels != ANCHORED, balance.values, balance.mass
    assert mass is not None

    def sums(*arrays: Array) -> list[Array]:
        """Over each closed region. All arrays go through one call, as if they were channels."""
        *full, every_label, _ = jnp.broadcast_arrays(*arrays, labels, values)
        joined = component_sums(jnp.concatenate(full), jnp.concatenate([every_label] * len(full)))
        return jnp.split(joined, len(full))

    zero = jnp.zeros_like(values)
    source, sizes = sum_of([zero, *balance.sources]), sum_of([zero, *map(jnp.abs, balance.sources)])
    total, amount, net, gross = sums(mass, mass * values, source, lax.stop_gradient(sizes))
    total = jnp.where(is_closed, total, 1)
    mean, is_held = amount / total, labels == pixel_numbers(labels)
    # What rounding leaves of the sources' sum is spread out, so that it does not pile up.
    held = balance._replace(
        free=balance.free & ~is_held,
        values=jnp.where(is_closed, mean, values),
        forcings=(*balance.forcings, Forcing(source=-mass * (net / total))),
    )
    report = _solve_anchored(held, stopping, guess)
    (gained,) = sums(mass * (report.value - mean))
    report = report._replace(value=report.value - gained / total)
    return report.failing(Failure.NO_WAY_OUT, jnp.abs(net) > _IMBALANCE * gross)
