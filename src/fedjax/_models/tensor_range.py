"""Whether a tensor is symmetric with eigenvalues in range, and mending what rounding spoilt."""

import itertools
from typing import cast

import jax
import numpy as np

from fedjax._core import checks, rounding
from fedjax._core.arrays import absolute
from fedjax._core.types import AnyArray
from fedjax._models.model import UNBOUNDED
from fedjax._space.tensor import Components, is_positive_definite, upper_triangle

# Relative to max_diffusivity: how far rounding may push an eigenvalue out of its range.
_TENSOR_SLACK = 1e-5


def symmetric_part(field: AnyArray) -> Components:
    """The upper triangle of (D + Dᵀ) / 2, for tensors D on the last two axes."""
    pairs = upper_triangle(field.shape[-1])
    return {(a, b): (field[..., a, b] + field[..., b, a]) / 2 for a, b in pairs}


def without_rounding_excess(field: AnyArray, max_diffusivity: float) -> AnyArray:
    """The field in at least float32, with the tensors that rounding spoilt back in range."""
    epsilons = rounding.product_epsilons(field.dtype)
    if not epsilons:
        return field
    mend = _mended if checks.is_concrete(field) else _mended_in_one_call
    return mend(rounding.widened(field), max_diffusivity, epsilons)


def _mended(field: AnyArray, max_diffusivity: float, epsilons: tuple[float, ...]) -> AnyArray:
    """Each tensor that is out of range, moved into it by the first of `epsilons` that suffices.

    Rounding each entry by a share ε moves an eigenvalue by at most s = ε · trace, perhaps below 0.
    (D + s I) · max / (max + 2s) maps [−s, max + s] onto [0, max]. A type's `eps` is twice the ε of
    one rounding, which suits L @ L.T, since that has been through several.
    """
    with np.errstate(all="ignore"):  # A bad tensor stays bad, and is refused later.
        is_bad = ~is_admissible(field, max_diffusivity)
        if isinstance(is_bad, np.ndarray) and not is_bad.any():
            return field
        identity = np.eye(field.shape[-1], dtype=np.float32)[(None,) * (field.ndim - 2)]
        # Sums over the short axes are written out, because a reduction would not fuse.
        trace = cast(AnyArray, sum(field[..., a, a, None, None] for a in range(field.shape[-1])))
        symmetric, result = (field + field.swapaxes(-1, -2)) / 2, field
        for epsilon in epsilons:
            shift = epsilon * trace
            scale = max_diffusivity / (max_diffusivity + 2 * shift)
            mended = (symmetric + shift * identity) * scale
            is_mended = is_bad & is_admissible(mended, max_diffusivity)
            for a, b in itertools.combinations(range(field.shape[-1]), 2):
                is_mended &= absolute(field - symmetric)[..., a, b] <= shift[..., 0, 0]
            result = rounding.corrected(result, is_mended[..., None, None], mended)
            is_bad = is_bad & ~is_mended
    return result


# Under an eager `grad` or `vmap`, each of its many operations would be compiled by itself.
_mended_in_one_call = jax.jit(_mended, static_argnums=(1, 2))


def is_admissible(field: AnyArray, max_diffusivity: float) -> AnyArray:
    """Where D is symmetric with eigenvalues in [0, max_diffusivity], up to rounding."""
    ndim = field.shape[-1]
    if max_diffusivity == UNBOUNDED:  # Then each tensor's own size says what rounding is.
        size = absolute(field).sum((-2, -1))[..., None, None]
        return is_admissible(field / (size + (size == 0).astype(size.dtype)), 1.0)
    tensor = symmetric_part(field)
    slack = _TENSOR_SLACK * max_diffusivity
    # No eigenvalues are computed. They exceed −slack if D + slack · I is positive definite, and
    # are below max_diffusivity + slack if −D + (max_diffusivity + slack) · I is.
    admissible = is_positive_definite(tensor, ndim, 1, slack)
    admissible &= is_positive_definite(tensor, ndim, -1, max_diffusivity + slack)
    # The symmetric part is what gets used, so only a gross asymmetry is an error.
    for (a, b), entry in tensor.items():
        admissible &= absolute(field[..., a, b] - entry) <= 100 * slack
    return admissible


def require_admissible(field: AnyArray, valid: AnyArray | None, max_diffusivity: float) -> None:
    """Refuse a concrete field with a bad tensor at a valid pixel, and show the first."""
    with np.errstate(all="ignore"):  # A bad tensor may hold NaN, or cause a division by zero.
        bad = ~is_admissible(field.astype(np.float64), max_diffusivity)
    if valid is not None:
        bad = bad & valid
    if bad.any():
        culprit = np.broadcast_to(field, bad.shape + field.shape[-2:])[bad][0]
        raise ValueError(
            f"The tensor field holds {culprit.tolist()}, but each tensor must be symmetric and "
            f"positive semidefinite, with eigenvalues up to max_diffusivity={max_diffusivity:g}. "
            "Build it as L @ L.T, and scale it down or raise max_diffusivity."
        )
