"""What only `simulate` and `steady_state` add to a problem: `Cells`, a flow, a mass that varies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._models.computed import fields_of
from fedjax._models.fields import FixedField, LinkWeights, Tensor
from fedjax._models.internal_fields import NOT_ALONG_AXES, AxialField
from fedjax._problem.grid_problem import ProblemT
from fedjax._space.borders import NEEDS_VELOCITY, Flux, Neumann, Outflow
from fedjax._terms.border import BorderTerm
from fedjax._terms.border_crossings import NonlinearBorders
from fedjax._terms.state_function import StateFunction
from fedjax._terms.term import Term, checked_array
from fedjax._terms.transport import Transport


def with_varying_mass(problem: ProblemT, mass: Callable[[Array, Array], object]) -> ProblemT:
    function = StateFunction.trace("mass", mass, problem.grid, problem.state_type)
    return replaced(problem, dynamics=replaced(problem.dynamics, varying_mass=function))


def with_velocity(problem: ProblemT, velocity: object) -> ProblemT:
    """`problem`, which has its model already, with the user's `velocity`."""
    grid, dynamics = problem.grid, problem.dynamics

    def split(velocity: object) -> tuple[object, ...]:
        return _entry_for_each_axis(velocity, grid.ndim, len(grid.layout.shape))

    if callable(velocity):
        checked = StateFunction.trace("velocity", velocity, grid, problem.state_type, split)
    else:
        entries = split(velocity)
        checked = tuple(checked_array("velocity", x, grid.layout, grid.valid) for x in entries)  # type: ignore[assignment]
    dynamics = replaced(dynamics, velocity=checked, terms=(*dynamics.terms, Transport()))
    problem = replaced(problem, dynamics=dynamics)
    _warn_if_flow_is_unresolved(problem)
    return problem


def _entry_for_each_axis(velocity: object, ndim: int, state_ndim: int) -> tuple[object, ...]:
    if isinstance(velocity, list | tuple):
        entries = tuple(velocity)
    else:
        array = checks.float_array("velocity", velocity, gaps=True)
        # An array like u is one entry. It could be taken for several only by chance.
        is_stack = array.ndim == state_ndim + 1 or (array.ndim == 1 and ndim > 1)
        entries = tuple(array) if is_stack else ()
    if len(entries) == ndim:
        return entries
    if ndim == 1:
        return (velocity,)
    raise ValueError(
        f"velocity needs one entry for each of the {ndim} spatial axes, in their order. Pass a "
        f"tuple such as {(1.0, *[0.0] * (ndim - 1))}, whose entries are numbers or arrays like u."
    )


def _warn_if_flow_is_unresolved(problem: ProblemT) -> None:
    dynamics = problem.dynamics
    if not isinstance(dynamics.model, FixedField) or not isinstance(dynamics.velocity, tuple):
        return
    known = checks.known_values((dynamics.model, dynamics.velocity, problem.grid))
    if known is None:
        return
    model, velocity, grid = known
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        geometry, largest = grid.geometry_in(problem.dtype), 0.0
        field = model.evaluate(jnp.zeros((), problem.dtype), grid, dynamics.max_diffusivity)
        assert isinstance(field, AxialField)
        for axis, (v, links) in enumerate(zip(velocity, geometry.links, strict=True)):
            width = np.asarray(geometry.volume) / np.asarray(links.centre_area)
            peclet = np.abs(v) * width / np.asarray(field.on_links(grid, axis))
            counts = np.asarray(grid.is_open(grid.unit_offsets[axis])) & (np.asarray(v) != 0)
            largest = max(largest, float(np.where(counts, peclet, 0).max()))
    if largest > 2 * checks.SLACK:
        checks.warn(
            f"The cell Péclet number |velocity| · width / diffusivity reaches {largest:.3g}. Above "
            "2, the flow spreads u as if the diffusivity were |velocity| · width / 2, and the true "
            "one has no effect. Use narrower cells. To accept this without the warning, pass "
            "velocity as a function of (u, t)."
        )


def completed(problem: ProblemT) -> ProblemT:
    """`problem`, once it has all its parts: checked, and with the right term for each border."""
    dynamics = problem.dynamics
    if problem.grid.geometry is not None:
        _require_model_fits_cells(problem)

    def is_nonlinear(term: Term) -> bool:
        if not isinstance(term, BorderTerm) or isinstance(term.border, Neumann):
            return False
        if isinstance(term.border, Outflow) and dynamics.velocity is None:
            raise ValueError(NEEDS_VELOCITY)
        return isinstance(term.border, Flux) or dynamics.velocity is not None or dynamics.has_law

    borders = {x.side: x.border for x in dynamics.terms if is_nonlinear(x)}  # type: ignore[attr-defined]
    if not borders:
        return problem
    others = (term for term in dynamics.terms if not is_nonlinear(term))
    terms = (*others, NonlinearBorders(borders, problem.grid))
    return replaced(problem, dynamics=replaced(dynamics, terms=terms))


def _require_model_fits_cells(problem: ProblemT) -> None:
    """A guard catches the mixed entries of a traced field."""
    model = problem.dynamics.model
    if not isinstance(fields_of(model), FixedField):
        raise ValueError(
            "Cells cannot be used with an image model such as PeronaMalik, which takes its slopes "
            "on an even grid. Pass numbers as spacing, or a function of u as the diffusivity."
        )
    grid, bound = problem.grid, problem.dynamics.max_diffusivity
    if isinstance(model, Tensor | LinkWeights) and checks.is_concrete((model, grid.valid)):
        with jax.ensure_compile_time_eval():
            field = model.evaluate(jnp.zeros((), problem.dtype), grid, bound)
            if any(x.any() for axis in range(grid.ndim) for x in field.oblique(grid, axis)):
                raise ValueError(NOT_ALONG_AXES)
