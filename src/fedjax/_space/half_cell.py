"""The half cell between a border and the centre of the cell beside it, and what crosses it.

Let the border's value be u + δ. With the half cell's conductance c, and a velocity v into the
domain, it passes the flux

    c · δ + v · u.                                                                            (1)

The border has a law of its own for that flux, and δ is where the two agree. All arrays here cover
one side: they are in the internal order, with length 1 across the side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._core.arrays import in_series, quotient
from fedjax._equation.forcing import pull
from fedjax._space.border_roots import jacobian_by_channel, root_at_each_point
from fedjax._space.borders import Border


class Crossing(NamedTuple):
    """What happens at a border.

    Attributes:
        value: u on the border itself.
        flux: What enters, per unit of area.
        rate: About −∂flux/∂u, and never negative.
    """

    value: Array
    flux: Array
    rate: Array


class HalfCell(NamedTuple):
    """The half cells along one side.

    Attributes:
        state: The value at the centre, less `offset`. A difference to it so keeps its digits.
        g: The diffusivity across the side, in the cell.
        g_at: The same for another value of u, if g is a function of u.
        width: That of the whole cell.
        velocity: Into the domain, if there is a flow.
    """

    state: Array
    offset: Array
    g: Array
    g_at: Callable[[Array], Array] | None
    width: Array
    velocity: Array | None

    @property
    def u(self) -> Array:
        return self.state + self.offset

    @property
    def carried(self) -> Array:
        """v · u of (1)."""
        return jnp.zeros_like(self.u) if self.velocity is None else self.velocity * self.u

    def conductance(self, delta: Array | None = None) -> Array:
        """c of (1), for this δ, or else with the cell's own g.

        Like any link, the half cell takes the mean of g at its two ends. With the cell's g alone,
        nothing would ever enter a medium that does not conduct while it is dry.
        """
        g = self.g
        if delta is not None and self.g_at is not None:
            # At the border's very value, such as 0, a g like √u may have an infinite slope.
            outer = self.g_at(self.u + delta * (1 - 4 * jnp.finfo(delta.dtype).eps))
            g = jnp.where(jnp.isfinite(outer), (g + outer) / 2, g)
        c = g * (2 / self.width)
        return c if self.velocity is None else _with_flow(c, self.velocity)

    def with_linear_border(self, border: Border) -> Crossing:
        """For a border whose law is linear in its value, (1) has a closed solution.

        If c depends on δ, we first solve with the cell's g, and then with the mean for that δ. This
        is exact for `Dirichlet`, and for `Robin` a second round would change it only by O(h³).
        """
        c = self.conductance()
        delta, flux, rate = self._solved(border, c)
        if self.g_at is not None:
            delta, flux, rate = self._solved(border, self.conductance(delta))
        return Crossing(self.u + delta, flux, rate)

    def _solved(self, border: Border, c: Array) -> tuple[Array, Array, Array]:
        source, _, target = (jnp.zeros_like(c) if x is None else x for x in border.inflow(c))
        grip = border.grip(c)
        held = pull(grip, target - self.offset - self.state)
        flux = source + c * held + grip * self.carried
        delta = held + quotient(source - (1 - grip) * self.carried, c)
        return delta, flux, grip * c

    def with_outflow(self) -> Crossing:
        """u is level across the half cell, and a flow that enters there is clean."""
        assert self.velocity is not None
        rate = jnp.where(self.velocity < 0, -self.velocity, 0)
        return Crossing(self.u, -rate * self.u, rate)

    def with_flux(self, law: Callable[[Array], Array], is_open: Array, axis: int) -> Crossing:
        """For any `law` from the border's value to its flux. It may couple the channels."""

        def excess(delta: Array) -> Array:
            passed = self.conductance(delta) * delta + self.carried
            return jnp.where(is_open, law(self.u + delta) - passed, delta)

        delta = root_at_each_point(excess, self.u, axis)
        value, c = self.u + delta, self.conductance(delta)
        # A steep law would magnify the rounding of the value, so take the flux from (1).
        flux = jnp.where(c > 0, c * delta + self.carried, law(value))
        slope = jnp.diagonal(jacobian_by_channel(law, lax.stop_gradient(value), axis), 0, -2, -1)
        transfer = jnp.maximum(-jnp.moveaxis(slope, -1, axis), 0)
        return Crossing(value, flux, lax.stop_gradient(in_series(c, transfer)))


def _with_flow(c: Array, v: Array) -> Array:
    """v / (1 − exp(−v / c)), with which (1) is exact in a steady flow (Scharfetter and Gummel).

    It is c + v / 2 in a slow flow, and never negative in a fast one.
    """
    enters, is_fast = v > 0, abs(v) >= 20 * c
    peclet = jnp.where(is_fast, 20, quotient(jnp.where(enters, v, -v), jnp.where(is_fast, 0, c)))
    is_slow = peclet < 1e-2
    away_from_zero = jnp.where(is_slow, 1, peclet)
    series = 1 - peclet / 2 + peclet**2 / 12 - peclet**4 / 720
    bernoulli = jnp.where(is_slow, series, away_from_zero / jnp.expm1(away_from_zero))
    return jnp.where(enters, v, 0) + c * bernoulli
