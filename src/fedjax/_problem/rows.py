"""Checks what a user gives for each row of a state that is not on a grid: validity and mass.

Throughout, `shape` is the state's, and `rows` is that up to its axis of rows: (*batch, rows).
"""

import jax.numpy as jnp
import numpy as np

from fedjax._core import checks
from fedjax._core.types import AnyArray
from fedjax._problem.bounds import Mass


def checked_valid(
    valid: object, masked: np.ndarray | None, shape: tuple[int, ...], rows: tuple[int, ...]
) -> AnyArray | None:
    """Which rows of a state of `shape` are `valid` and not `masked`, if either is given."""
    if valid is None and masked is None:
        return None
    given = None if valid is None else checks.numpy_if_local(checks.boolean_array("valid", valid))
    given = None if given is None else _along_rows(given, shape, rows)
    if not rows or (given is not None and given.shape not in (rows, rows[-1:])):
        raise ValueError(
            f"valid has shape {getattr(given, 'shape', ())}, but the state has shape {shape}. "
            "Pass one boolean for each row. For a mask that differs between channels, map over "
            "them with jax.vmap."
        )
    if masked is None:
        return given
    masked = masked.reshape(*rows, -1)
    in_part = masked.any(-1) & ~masked.all(-1)
    if (in_part & given if isinstance(given, np.ndarray) else in_part).any():
        raise ValueError(
            "Some rows are masked in only some of their channels, but all channels share the "
            "links. Leave those rows out with valid=, or pass one channel at a time."
        )
    unmasked = np.asarray(~masked.any(-1))
    return unmasked if given is None else given & unmasked


def checked_mass(
    mass: object,
    min_mass: float | None,
    valid: AnyArray | None,
    shape: tuple[int, ...],
    rows: tuple[int, ...],
) -> Mass:
    """One mass, or one for each row. That of a row that is not `valid` does not count."""
    if hasattr(mass, "todense"):
        raise TypeError("mass must be an array, got a sparse matrix. Pass mass.diagonal().")
    masses = checks.numpy_if_local(checks.float_array("mass", mass, gaps=True))
    masses = _along_rows(masses, shape, rows) if masses.ndim else masses
    if masses.shape not in ((), rows, rows[-1:]):
        raise ValueError(
            f"mass has shape {masses.shape}, but the state's rows have shape {rows}. "
            "Pass one mass for each row."
        )
    if masses.ndim and checks.is_concrete((masses, valid)):
        massless = (np.asarray(masses) == 0) & (True if valid is None else np.asarray(valid))
        if massless.any():
            raise ValueError(
                f"mass must be positive, but is 0 in row {massless.nonzero()[-1][0]}, as for a "
                "vertex that no face uses. Leave such rows out with valid=mass > 0."
            )
    return Mass.checked(masses, min_mass, valid)


def _along_rows(array: AnyArray, shape: tuple[int, ...], rows: tuple[int, ...]) -> AnyArray:
    """`array` in the shape `rows`, if it broadcasts to that, or to a state with equal channels."""
    if array.shape in (rows, rows[-1:]) or array.ndim > len(shape):
        return array
    sizes = (1,) * (len(shape) - array.ndim) + tuple(array.shape)
    if any(size != 1 for size in sizes[len(rows) :]):
        sizes = tuple(array.shape) if array.ndim == len(rows) else ()
    sizes = sizes[: len(rows)]
    if not sizes or any(size not in (1, full) for size, full in zip(sizes, rows, strict=True)):
        return array
    broadcast = np.broadcast_to if isinstance(array, np.ndarray) else jnp.broadcast_to
    if all(size == 1 for size in sizes[:-1]):  # All samples share it.
        return broadcast(array.reshape(-1), rows[-1:])
    return broadcast(array.reshape(sizes), rows)
