"""Values that may be traced, with the static bounds from which the number of steps follows."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core import checks, rounding
from fedjax._core.arrays import absolute
from fedjax._core.pytree import pytree
from fedjax._core.types import AnyArray
from fedjax._equation import guards
from fedjax._space.layout import Layout

_MASSLESS = "To leave out a pixel or a row that has no mass, pass valid=mass > 0."

# The `spread` for which we plan when masses are traced. The steps grow only as its logarithm's
# root.
TRACED_SPREAD = 1e3
# A steady state and a simulation need no bounds. These only keep the numbers finite.
MAX_RATE, MIN_MASS = 3e38, 1e-36


@pytree
class Bounded:
    """A time or a fidelity, and a number that it must not exceed."""

    value: AnyArray
    bound: float

    @classmethod
    def checked(
        cls, name: str, value: AnyArray, bound: float | None, where: AnyArray | None = None
    ) -> "Bounded":
        """Check `value` against `bound`, the argument max_`name`, or find one."""
        limit = np.inf if bound is None else checks.number(f"max_{name}", bound)
        value = rounding.at_most(value, limit)
        checks.require_range(name, value, limit, where=where)
        if bound is not None:
            return cls(value, limit)
        if not checks.is_concrete(value):
            raise ValueError(
                f"{name} is traced, but the number of steps must be known when compiling. "
                f"Pass max_{name}, a Python number that {name} never exceeds."
            )
        finite = np.nan_to_num(np.asarray(value, np.float64), posinf=0)
        counted = True if where is None or not checks.is_concrete(where) else where
        return cls(value, float(np.where(counted, finite, 0).max()))

    def test(self, name: str, value: Array) -> tuple[Array, str]:
        """Where `value` keeps the bound, and the message for where it does not."""
        ok = checks.in_range(value, jnp.asarray(self.bound, value.dtype))
        return ok, f"{name} must lie in [0, max_{name}]."

    def guarded(self, name: str, dtype: DTypeLike, batch_ndim: int = 0) -> Array:
        """The value, or NaN for each sample in which it is out of range."""
        value = jnp.asarray(self.value, dtype)
        return rounding.capped(guards.guard(value, *self.test(name, value), batch_ndim), self.bound)


@pytree
class Mass:
    """Positive masses.

    Attributes:
        least: A number that no mass is below. It bounds ρ(M⁻¹A) by ρ(A) / least.
        spread: √(largest / least mass), or `TRACED_SPREAD`. An error bound in the norm
            √(Σ mass · u²) holds in the plain norm with this factor.
    """

    value: AnyArray
    least: float
    spread: float

    @classmethod
    def checked(cls, value: AnyArray, bound: float | None, where: AnyArray | None = None) -> "Mass":
        """Check `value` against `bound`, the argument min_mass, or find one."""
        least = None if bound is None else checks.number("min_mass", bound, positive=True)
        value = value if least is None else rounding.at_least(value, least)
        checks.require_range("mass", value, positive=True, where=where, remedy=_MASSLESS)
        if not checks.is_concrete(value):
            if least is None:
                raise ValueError(
                    "mass is traced, but the number of steps must be known when compiling. "
                    "Pass min_mass, a Python number that no mass is below."
                )
            return cls(value, least, TRACED_SPREAD)
        masses = np.asarray(value, np.float64)
        counted = (masses > 0) & (masses < np.inf)
        if where is not None and checks.is_concrete(where):
            masses, counted = np.broadcast_arrays(masses, np.asarray(where))
        masses = masses[counted] if counted.any() else np.ones(1)
        if least is not None and masses.min() * checks.SLACK < least:
            raise ValueError(
                f"mass falls to {masses.min():g}, below min_mass={least:g}. Lower that."
            )
        return cls(value, least or float(masses.min()), float(masses.max() / masses.min()) ** 0.5)

    def inverse(
        self, dtype: DTypeLike, where: AnyArray | None = None, batch_ndim: int = 0
    ) -> Array:
        """1 / mass, or NaN for each sample in which one is out of range `where` it counts."""
        mass, least = jnp.asarray(self.value, dtype), jnp.asarray(self.least, dtype)
        mass = mass if where is None else jnp.where(where, mass, least)
        ok = (mass * checks.SLACK >= least) & (mass < np.inf)
        message = "mass must be finite, positive, and at least any min_mass."
        return rounding.capped(guards.guard(1 / mass, ok, message, batch_ndim), 1 / least)


def require_within_given_bound(name: str, value: AnyArray, bound: float | None) -> None:
    """Refuse a concrete `value` that is negative, or beyond the user's max_`name`, if any."""
    limit = np.inf if bound is None else checks.number(f"max_{name}", bound)
    if checks.is_concrete(value):
        checks.require_range(name, rounding.at_most(value, limit), limit)


def checked_time(
    time: ArrayLike | None,
    sigma: ArrayLike | None,
    max_time: float | None,
    channels: int,
    remedy: str,
    layout: Layout | None = None,
) -> Bounded:
    """The diffusion time, from whichever of `time` and `sigma` is given.

    With the `layout` of a grid, it may also have all axes of the data.
    """
    if (time is None) == (sigma is None):
        raise ValueError(
            f"Pass exactly one of time and sigma, got time={time} and sigma={sigma}. "
            "They are related by time = sigma² / 2."
        )
    name = "time" if sigma is None else "sigma"
    value = checks.numpy_if_local(checks.real_array(name, time if sigma is None else sigma))
    value = value if layout is None else layout.without_unit_pixels(value)
    checks.require_per_channel(name, value, channels, remedy)
    if sigma is not None and max_time is None and not checks.is_concrete(value):
        raise ValueError(
            "sigma is traced, but the number of steps must be known when compiling. Pass "
            "max_time=largest_sigma**2 / 2, as a Python number, since the time is sigma² / 2."
        )
    if max_time is not None:
        limit = checks.number("max_time", max_time)
        value = rounding.at_most(value, limit if sigma is None else (2 * limit) ** 0.5)
    if isinstance(value, np.ndarray):
        value = value.astype(np.float64)
    else:
        value = checks.float_array(name, value)
        value = value.astype(checks.working_dtype(value.dtype))
    if sigma is not None:
        checks.require_range("sigma", value)
        with np.errstate(over="ignore"):
            value = value * absolute(value) / 2  # The sign survives, for a guard to see.
    return Bounded.checked("time", value, max_time)
