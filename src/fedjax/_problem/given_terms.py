"""Turns the arguments `source`, `fidelity` and `target` into checked terms, and checks borders."""

from collections.abc import Iterable

from jaxtyping import ArrayLike

from fedjax._core.pytree import replaced
from fedjax._core.types import AnyArray
from fedjax._models.model import ArrayType
from fedjax._problem.bounds import MAX_RATE, Bounded
from fedjax._space.borders import NEEDS_VELOCITY, Border, Flux, Outflow
from fedjax._space.grid import Grid
from fedjax._space.layout import Layout
from fedjax._terms.sources import Fidelity, Reaction, Source
from fedjax._terms.state_function import StateFunction
from fedjax._terms.term import Term, checked_array


def require_linear_borders(borders: Iterable[Border]) -> None:
    for border in borders:
        if isinstance(border, Flux):
            raise TypeError(
                "A Flux border works only in simulate and steady_state. Use one of those, or a "
                "Neumann or Robin border."
            )
        if isinstance(border, Outflow):
            raise ValueError(NEEDS_VELOCITY)


def source_terms(
    source: object, grid: Grid, state_type: ArrayType, free: AnyArray | None, is_unbounded: bool
) -> list[Term]:
    if source is None:
        return []
    if isinstance(source, list | tuple) and any(isinstance(x, Term) for x in source):
        parts = [source_terms(x, grid, state_type, free, is_unbounded) for x in source]
        return [term for part in parts for term in part]
    if isinstance(source, Term):
        source = replaced(source, max_rate=MAX_RATE) if is_unbounded else source
        return [source.prepared(grid, state_type)]
    if callable(source):
        return [Reaction(StateFunction.trace("source", source, grid, state_type))]
    return [Source(checked_array("source", source, grid.layout, free))]


def fidelity_terms(
    fidelity: ArrayLike | None,
    target: ArrayLike | None,
    max_fidelity: float | None,
    layout: Layout,
    free: AnyArray | None,
) -> list[Term]:
    if fidelity is None:
        if target is not None:
            raise ValueError("target has no effect without fidelity. Pass a fidelity too.")
        return []
    rates = checked_array("fidelity", fidelity, layout, free)
    bounded = Bounded.checked("fidelity", rates, max_fidelity, free)
    if target is not None:
        target = checked_array("target", target, layout, both(free, rates != 0))
    return [Fidelity(bounded.value, target, max_rate=bounded.bound)]


def both(mask: AnyArray | None, other: AnyArray) -> AnyArray:
    """Where both hold. None holds everywhere."""
    return other if mask is None else mask & other
