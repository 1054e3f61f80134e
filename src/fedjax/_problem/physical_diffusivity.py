"""The `diffusivity` of a physical problem, which may be in any unit and may depend on the time."""

import inspect

import jax
import numpy as np

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._models.computed import Timed, is_law
from fedjax._models.custom import Model
from fedjax._models.fields import FixedField, Isotropic, Tensor
from fedjax._models.model import UNBOUNDED, GridModel
from fedjax._problem.grid_problem import ProblemT
from fedjax._space.grid import Grid

_JUMPS = (
    "diffusivity changes more than tenfold between neighbouring cells, and a plain array or Tensor "
    "gives each link the arithmetic mean of its two cells. So a wall or a thin layer lets far too "
    "much through. For materials, pass fedjax.Harmonic(diffusivity). To keep the arithmetic mean "
    "without this warning, pass a function that returns it."
)


def with_physical_model(
    problem: ProblemT, diffusivity: object, bound: float | None
) -> tuple[ProblemT, float | None]:
    """`problem` with the user's `diffusivity`, and how large that is, as far as is known.

    It needs no `bound`. If there is one, concrete values are checked against it.
    """
    diffusivity = _as_field_if_array(diffusivity)
    if bound is not None:
        bound = checks.number("max_diffusivity", bound, positive=True)
        if isinstance(diffusivity, FixedField) and checks.is_concrete(diffusivity):
            problem.with_model(diffusivity, bound)
    problem = with_material(problem, diffusivity, UNBOUNDED)
    if isinstance(diffusivity, FixedField) and checks.is_concrete(diffusivity):
        return problem, problem.largest_diffusivity()
    return problem, 1.0 if diffusivity is None else bound


def with_material(problem: ProblemT, diffusivity: object, bound: float) -> ProblemT:
    """`problem.with_model`, where the diffusivity is that of a material, and not an image model's.

    So a function is a law g(u), and an array that jumps deserves a warning.
    """
    diffusivity = _as_field_if_array(diffusivity)
    problem = problem.with_model(diffusivity, bound)
    dynamics = problem.dynamics
    if type(diffusivity) in (Isotropic, Tensor):
        _warn_of_jumps(checks.known_values(dynamics.model), problem.grid)
    has_law = dynamics.is_nonlinear and is_law(diffusivity, dynamics.model)
    return replaced(problem, dynamics=replaced(dynamics, has_law=has_law))


def _as_field_if_array(diffusivity: object) -> object:
    if callable(diffusivity) or isinstance(diffusivity, GridModel | Model | Timed | str | None):
        return diffusivity
    return Isotropic(checks.float_array("diffusivity", diffusivity, gaps=True))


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


def _warn_of_jumps(model: GridModel | None, grid: Grid) -> None:
    """`model` is a prepared array or tensor, or None if its values are not known yet."""
    if model is None or not checks.is_concrete(grid.valid):
        return
    (values,) = (np.asarray(x, np.float64) for x in jax.device_get(jax.tree.leaves(model)))
    is_tensor, counts = isinstance(model, Tensor), True if grid.valid is None else grid.valid
    if is_tensor and np.any(counts & np.any(np.triu(values, 1) != 0, (-2, -1))):
        # Harmonic could not take it. And the entries of fibres that turn may jump, with no wall.
        values = np.trace(values, 0, -2, -1)
        is_tensor = False
    for a, (axis, wraps) in enumerate(zip(grid.packing.axes, grid.packing.periodic, strict=True)):
        line = np.moveaxis(
            np.where(counts, values[..., a, a] if is_tensor else values, np.nan), axis, 0
        )
        here, there = (line, np.roll(line, 1, 0)) if wraps else (line[1:], line[:-1])
        if (np.maximum(here, there) > 10 * checks.SLACK * np.minimum(here, there)).any():
            checks.warn(_JUMPS)
            return
