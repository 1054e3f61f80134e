"""Borders that hold a value or let a flux through. Each class states its own equation.

A border lies on the outer faces of the outermost cells, half a cell's width h from their centres.
So the half cell between a centre and the face has the conductance 2g / h. That is second order.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.arrays import in_series, quotient
from fedjax._core.pytree import pytree, static_if
from fedjax._equation import guards
from fedjax._equation.closure import Closure
from fedjax._equation.forcing import Forcing

# A number, an array over the side, or in `simulate` a function of t that returns either.
SideValue: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]

NEEDS_VELOCITY = (
    "An 'outflow' border lets a flow carry u out, but there is no velocity, which only simulate "
    "takes. Pass one, or insulate that side with 'reflect'."
)
FOR_EACH_SPECIES = (
    "To hold one channel at a border and insulate another, use Robin with a transfer for each, as "
    "in Robin(transfer=[1e30, 0], ambient=[value, 0])."
)


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, Closure)


class Border:
    """A rule for the flux through one side. A subclass is a `@pytree` that writes `inflow`.

    Each of its fields is a `SideValue`. When a method is called, each is an array.
    """

    def inflow(self, conductance: Array) -> Forcing:
        """The flux into the domain per unit of area, as source − rate · (u − target).

        Here u is the value at the centre of the cell. The rate must not exceed `conductance`, which
        is that of the half cell.
        """
        raise NotImplementedError

    def grip(self, conductance: Array) -> Array:
        """rate / conductance: how firmly the border is held at the target, from 0 to 1.

        Override it if it has a limit where the conductance is 0, as in a dry medium.
        """
        rate = self.inflow(conductance).rate
        return jnp.zeros_like(conductance) if rate is None else quotient(rate, conductance)

    def check(self) -> None:
        """Refuse concrete values that are out of range. It is not called for functions of t."""

    @property
    def values(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields}


@pytree
class Dirichlet(Border):
    """A border that is held at `value`, such as a known temperature or water level.

    Args:
        value: A number, one for each channel, or an array with the shape of the side: that of `u`
            without this axis. In `simulate` it may also be a function of t that returns one.

    Examples:
        >>> ends = fedjax.Dirichlet(0.0), fedjax.Dirichlet(4.0)
        >>> fedjax.diffuse(np.zeros(4), 100, boundary=[ends], tolerance=1e-4).round(2)
        Array([0.5, 1.5, 2.5, 3.5], dtype=float32)
    """

    value: SideValue = static_if(_is_function)

    def inflow(self, conductance: Array) -> Forcing:
        return Forcing(rate=conductance, target=self.value)  # type: ignore[arg-type]

    def grip(self, conductance: Array) -> Array:
        return jnp.ones_like(conductance)


@pytree
class Neumann(Border):
    """A border with a known flux, such as a heater or rainfall. `Neumann(0)` insulates.

    For a flux that depends on the border's own value, such as radiation, use `Flux`.

    Args:
        flux: What enters per unit of area and of time. A negative flux leaves the domain. It is a
            number, one for each channel, or an array with the shape of the side. In `simulate` it
            may also be a function of t that returns one.

    Examples:
        >>> heated = fedjax.Neumann(2.0), "reflect"
        >>> print(fedjax.diffuse(np.zeros(4), 3, boundary=[heated]).sum().round(2))
        6.0
    """

    flux: SideValue = static_if(_is_function)

    def inflow(self, conductance: Array) -> Forcing:
        return Forcing(source=self.flux)  # type: ignore[arg-type]


@pytree
class Robin(Border):
    """A convective border: the flux into the domain is transfer · (ambient − u at the border).

    Each argument is a number, one for each channel, or an array with the shape of the side. In
    `simulate` it may also be a function of t that returns one.

    Args:
        transfer: The transfer coefficient, which is not negative. For heat it is in W/(m² K), if
            the diffusivity is the conductivity in W/(m K) and the mass is the heat capacity in
            J/(m³ K). Where it is 0, the border insulates, and where it is as large as 1e30,
            it holds the value. So one border can hold some channels and insulate others.
        ambient: The value of the surroundings.

    Examples:
        >>> cooled = fedjax.Robin(transfer=0.5, ambient=293.0)
        >>> fedjax.diffuse(np.full(3, 300.0), 100, boundary=cooled, tolerance=1e-4).round(1)
        Array([293., 293., 293.], dtype=float32)
    """

    transfer: SideValue = static_if(_is_function)
    ambient: SideValue = static_if(_is_function)

    def check(self) -> None:
        checks.require_range("transfer", self.transfer, remedy="For a fixed value, use Dirichlet.")

    def inflow(self, conductance: Array) -> Forcing:
        transfer: Array = self.transfer  # type: ignore[assignment]
        transfer = guards.guard_each(transfer, transfer >= 0, "transfer must not be negative.")
        # The flux passes first through the film outside, and then through the half cell.
        rate = in_series(conductance, transfer)
        return Forcing(rate=rate, target=self.ambient)  # type: ignore[arg-type]

    def grip(self, conductance: Array) -> Array:
        transfer: Array = self.transfer  # type: ignore[assignment]
        transfer = guards.guard_each(transfer, transfer >= 0, "transfer must not be negative.")
        return quotient(transfer, transfer + conductance)


@pytree
class Flux(Border):
    """A border whose flux depends on its own value, as radiation or a reaction at a surface does.

    It works in `simulate` and `steady_state`. They solve for the value on the border itself, at
    which the function's flux equals the flux through the half cell beside it.

    Args:
        function: `function(u, t)` is what enters per unit of area and of time. Here u is the
            border's value, with the shape of the side: that of the state without this axis. The
            function may couple the channels, but must treat each point of the side on its own. In
            `steady_state` it must not use t.

    Examples:
        A wall is held at 1,500 K on the left, and radiates into a room on the right:

        >>> radiating = fedjax.Flux(lambda u, t: 0.9 * 5.67e-8 * (300.0**4 - u**4))
        >>> surface = fedjax.steady_state(
        ...     np.full(20, 300.0), boundary=[(fedjax.Dirichlet(1500.0), radiating)],
        ...     spacing=0.05 / 20, observe=lambda u, borders: borders[0][1].value,
        ... )
        >>> print(surface.round())
        743.0
    """

    function: Callable[[Array, Array], ArrayLike] = static_if(_is_function)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"Flux takes a function of (u, t), got {self.function!r}. For a known flux, use "
                "Neumann."
            )


@pytree
class Outflow(Border):
    """What the name "outflow" stands for: a flow carries u out, and nothing diffuses."""


BorderName = Literal["reflect", "periodic", "zero", "outflow"]
AxisBoundary: TypeAlias = BorderName | Border | tuple[BorderName | Border, BorderName | Border]
Boundary: TypeAlias = BorderName | Border | tuple[AxisBoundary, ...] | list[AxisBoundary]


class Side(NamedTuple):
    """One end of a spatial axis. `outward` is −1 at the first cell, and +1 at the last."""

    axis: int
    outward: int
