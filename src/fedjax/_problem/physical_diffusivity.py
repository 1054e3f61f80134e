"""The `diffusivity` of a physical problem, which may be in any unit and may depend on the time."""

import inspect

import jax
import numpy as np

from fedjax._core import checks
from fedjax._models.computed import Timed
from fedjax._models.custom import Model
from fedjax._models.fields import FixedField, Isotropic
from fedjax._models.model import UNBOUNDED, GridModel
from fedjax._problem.grid_problem import GridProblem, ProblemT

_JUMPS = (
    "diffusivity changes more than tenfold between neighbouring cells, and a plain array gives "
    "each link the arithmetic mean of its two cells. So a wall or a thin layer lets far too much "
    "through. For materials, pass fedjax.Harmonic(diffusivity). To keep the arithmetic mean "
    "without this warning, pass a function that returns the array."
)


def with_physical_model(
    problem: ProblemT, diffusivity: object, bound: float | None
) -> tuple[ProblemT, float | None]:
    """`problem` with the user's `diffusivity`, and how large that is, as far as is known.

    It needs no `bound`. If there is one, concrete values are checked against it.
    """
    if not (
        callable(diffusivity) or isinstance(diffusivity, GridModel | Model | Timed | str | None)
    ):
        diffusivity = Isotropic(checks.float_array("diffusivity", diffusivity, gaps=True))
    is_field = isinstance(diffusivity, FixedField)
    if bound is not None:
        bound = checks.number("max_diffusivity", bound, positive=True)
        if is_field and checks.is_concrete(diffusivity):
            problem.with_model(diffusivity, bound)
    problem = problem.with_model(diffusivity, UNBOUNDED)
    field = checks.known_values(diffusivity) if is_field else None
    if type(field) is Isotropic:
        _warn_of_jumps(field, problem)
    if isinstance(diffusivity, FixedField) and checks.is_concrete(diffusivity):
        return problem, diffusivity.largest(problem.grid)
    return problem, 1.0 if diffusivity is None else bound


def marked_if_timed(diffusivity: object) -> object:
    """`diffusivity`, as a `Timed` if it is a function of (u, t), and not of the image alone."""
    if not callable(diffusivity) or isinstance(diffusivity, type | GridModel | Model):
        return diffusivity
    if not checks.accepts_arguments(diffusivity, 1):
        checks.require_arguments("diffusivity", diffusivity, "u", "t")
        return Timed(diffusivity)
    if not checks.accepts_arguments(diffusivity, 2):
        return diffusivity
    # It takes either. A second argument with a default is the time only if it is named so.
    positional = [*inspect.signature(diffusivity).parameters.values()][:2]
    takes_time = positional[-1].name in ("t", "time") or positional[0].kind.name == "VAR_POSITIONAL"
    return Timed(diffusivity) if takes_time else diffusivity


def _warn_of_jumps(field: Isotropic, problem: GridProblem) -> None:
    grid = problem.grid
    if not checks.is_concrete(grid.valid):
        return
    g = grid.layout.to_internal(np.asarray(jax.device_get(field.values), np.float64), "diffusivity")
    g = g if grid.valid is None else np.where(grid.valid, g, np.nan)
    for axis, wraps in zip(grid.packing.axes, grid.packing.periodic, strict=True):
        line = np.moveaxis(g, axis, 0)
        here, there = (line, np.roll(line, 1, 0)) if wraps else (line[1:], line[:-1])
        if (np.maximum(here, there) > 10 * checks.SLACK * np.minimum(here, there)).any():
            checks.warn(_JUMPS)
            return
