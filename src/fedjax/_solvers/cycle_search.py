"""A tolerance for a nonlinear equation: more and more cycles, until the results agree."""

import dataclasses
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from fedjax._core.arrays import norm
from fedjax._problem.problem import Problem
from fedjax._time.options import StepOptions
from fedjax._time.schemes.rkl2 import MAX_GRADED_CYCLES

_LOG = logging.getLogger("fedjax")
_FIRST_CYCLES = 6


def refine_if_needed(
    solve: Callable[[StepOptions], Array], problem: Problem, options: StepOptions
) -> Array:
    """`solve(options)`, but with cycles enough for the tolerance if the problem is nonlinear.

    If doubling the cycles divides the error by `gain`, the finer of two results is off by their
    difference over gain − 1. That is Richardson's estimate.
    """
    if options.tolerance is None or problem.bounds().linear:
        return solve(options)
    if options.method != "rkl2":
        raise ValueError(
            f"This model reads the state, so tolerance needs method='rkl2', got "
            f"{options.method!r}. Pass that, or choose cycles in place of a tolerance."
        )
    tolerance, u = options.tolerance, problem.initial_state()
    cycles = max(options.cycles, _FIRST_CYCLES)
    result = solve(dataclasses.replace(options, cycles=cycles))
    changes: list[float] = []
    while 2 * cycles <= MAX_GRADED_CYCLES:
        cycles *= 2
        coarse, result = result, solve(dataclasses.replace(options, cycles=cycles))
        changes.append(_change(coarse, result, u))
        # Each doubling should divide the error by 4. Trust that only as far as it has been seen.
        gain = min(max(changes[-2] / (changes[-1] or 1), 1.5), 4) if len(changes) > 1 else 2.5
        error = changes[-1] / (gain - 1)
        if not error > tolerance:  # NaN is an answer too: that of a value beyond its bound.
            message = "tolerance=%g took cycles=%d, for an estimated error of %.2g"
            _LOG.info(message, tolerance, cycles, error)
            return result
        if len(changes) > 3 and changes[-1] > changes[-4] / 2:
            break  # Three doublings have not even halved the change.
    raise RuntimeError(
        f"tolerance={tolerance:g} cannot be met: the estimated error is still {error:.2g} with "
        f"cycles={cycles}. Raise the tolerance, or give the model a presmooth or a larger contrast."
    )


def _change(coarse: Array, fine: Array, u: Array) -> float:
    try:
        return float(_relative_change(*lax.stop_gradient((coarse, fine, u))))
    except jax.errors.ConcretizationTypeError:
        raise ValueError(
            "For a model that reads the state, tolerance chooses the cycles by trial, which jit "
            "and vmap do not allow. Make the call once outside them, after "
            "logging.basicConfig(level='INFO'): it logs the cycles that it took. Then pass "
            "that number as cycles=, with method='rkl2' and without tolerance."
        ) from None


@jax.jit
def _relative_change(coarse: Array, fine: Array, u: Array) -> Array:
    """‖fine − coarse‖ / ‖u‖. If u is zero, as with a source, the result takes its place."""
    change = jnp.nan_to_num(fine.astype(u.dtype) - coarse.astype(u.dtype))  # NaN where not valid.
    result = jnp.nan_to_num(fine.astype(u.dtype))
    blank = ~u.any()
    size = jnp.maximum(jnp.where(blank, abs(result).max(), abs(u).max()), jnp.finfo(u.dtype).tiny)
    whole = jnp.where(blank, norm(result / size), norm(u / size))
    return norm(change / size) / jnp.maximum(whole, 1)
