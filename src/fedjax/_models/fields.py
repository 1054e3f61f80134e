"""Diffusivities given outright: a number per pixel, a number per link, or a tensor."""

import itertools
from typing import TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import Numbers, Offset
from fedjax._models.internal_fields import OnLinks, OnPixels, OnTensors
from fedjax._models.model import GridModel
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.tensor import Components, is_positive_definite, upper_triangle
from fedjax._space.tensor_stencils import StencilName, tensor_radius

# Relative to max_diffusivity: how far rounding may push an eigenvalue out of its range.
_TENSOR_SLACK = 1e-5
OUT_OF_RANGE = "The diffusivity must lie in [0, max_diffusivity]."


class _Field(GridModel):
    @property
    def reads_image(self) -> bool:
        return False

    def radius(self, grid: Grid, limit: float) -> float:
        return limit * grid.radius()


@pytree
class Isotropic(_Field):
    """One diffusivity for all pixels, or one for each."""

    values: Numbers

    def prepared(self, grid: Grid, limit: float, u: Numbers, seen: Numbers) -> GridModel:
        g = grid.layout.to_internal(checks.numpy_if_local(self.values), "diffusivity")
        checks.require_range("diffusivity", g, limit, where=grid.valid)
        return Isotropic(g)

    def evaluate(self, image: Array, grid: Grid, limit: float) -> OnPixels:
        g = grid.pack(self.values, image)
        g = grid.zero_invalid(g) if g.size != 1 else g
        return OnPixels(grid.guard(g, checks.in_range(g, limit), OUT_OF_RANGE))


@pytree
class Linear(_Field):
    """Diffusivity 1, whatever the limit."""

    def radius(self, grid: Grid, limit: float) -> float:
        return grid.radius()

    def operator(self, image: Array, grid: Grid, limit: float) -> Stencil:
        return Stencil.conducting(grid, dict.fromkeys(grid.axes, jnp.ones((), image.dtype)))

    def evaluate(self, image: Array, grid: Grid, limit: float) -> OnPixels:
        return OnPixels(jnp.ones((), image.dtype))


@pytree
class LinkWeights(_Field):
    """A diffusivity for each link between two pixels, as a network might predict it.

    (A u)[p] = Σ w (u[q] − u[p]) / |q − p|², summed over the links p–q. `weights[p][i]` belongs
    to the link from p to p + `offset[i]`. The first d offsets are the axes. With d² weights,
    (+1, +1) and (+1, −1) in each pair of axes follow: in 2-D the order is (1, 0), (0, 1),
    (1, 1), (1, −1). Weights of links that leave the domain are ignored. A link that enters
    it across a zero border takes the weight of the nearest pixel.

    Args:
        weights: Shape (*spatial, d) or (*spatial, d²), in [0, `max_diffusivity`]. For weights
            per channel, the image's whole shape takes the place of *spatial.

    Examples:
        >>> along_rows = fedjax.LinkWeights([0.0, 1.0])
        >>> fedjax.diffuse([[0, 2], [4, 6]], 100, diffusivity=along_rows).round(2)
        Array([[1., 1.],
               [5., 5.]], dtype=float32)
    """

    weights: ArrayLike

    def __post_init__(self) -> None:
        self.__dict__.update(weights=checks.float_array("weights", self.weights, gaps=True))

    def _offsets(self, grid: Grid) -> tuple[Offset, ...]:
        shape = np.shape(self.weights)
        if shape[-1:] not in ((grid.ndim,), (grid.ndim**2,)):
            raise ValueError(
                f"weights has shape {shape}, but its last axis must have length {grid.ndim} for "
                f"the axes, or {grid.ndim**2} with the diagonals."
            )
        diagonals = [
            tuple(i + sign * j for i, j in zip(a, b, strict=True))
            for a, b in itertools.combinations(grid.axes, 2)
            for sign in (1, -1)
        ]
        return (*grid.axes, *diagonals)[: shape[-1]]

    def prepared(self, grid: Grid, limit: float, u: Numbers, seen: Numbers) -> GridModel:
        offsets = self._offsets(grid)
        weights = grid.layout.to_internal(
            checks.numpy_if_local(self.weights), "weights", (len(offsets),)
        )
        if checks.is_concrete((weights, grid.valid)):
            for i, offset in enumerate(offsets):
                with jax.ensure_compile_time_eval():
                    is_open = grid.is_open(offset)
                checks.require_range("diffusivity", weights[..., i], limit, where=is_open)
        return replaced(self, weights=weights)

    def radius(self, grid: Grid, limit: float) -> float:
        return limit * grid.radius(self._offsets(grid))

    def evaluate(self, image: Array, grid: Grid, limit: float) -> OnLinks:
        links, weights = {}, jnp.asarray(self.weights)
        for i, offset in enumerate(self._offsets(grid)):
            w = jnp.where(grid.is_open(offset), grid.pack(weights[..., i], image), 0)
            links[offset] = grid.guard(w, checks.in_range(w, limit), OUT_OF_RANGE)
        return OnLinks(links)


@pytree
class Tensor(_Field):
    """A diffusion tensor D for u' = div(D ∇u).

    Under a constant D, an impulse spreads to covariance 2 · time · D.

    Args:
        field: Shape (*spatial, d, d) or (d, d), with components in axis order. Each tensor is
            symmetric, with eigenvalues in [0, `max_diffusivity`]. For a field per channel, the
            image's whole shape takes the place of *spatial.
        stencil: `"compact"` blurs structure that lies between the axes, and `"sharp"` hardly does.
            Both can overshoot. `"nonnegative"` keeps a converged result within the input's
            range, and for that adds blur to a tensor that is far from isotropic.

    Examples:
        >>> diagonal = fedjax.Tensor([[0.5, 0.5], [0.5, 0.5]])
        >>> fedjax.diffuse(np.eye(8), 2.0, diffusivity=diagonal).shape
        (8, 8)
    """

    field: ArrayLike
    stencil: StencilName = static(default="compact", kw_only=True)

    def __post_init__(self) -> None:
        field = checks.float_array("field", self.field, gaps=True)
        if field.ndim < 2 or field.shape[-1] != field.shape[-2]:
            raise ValueError(f"field must have shape (*spatial, d, d), got {field.shape}.")
        checks.require_choice("stencil", self.stencil, get_args(StencilName))
        self.__dict__.update(field=field)

    def prepared(self, grid: Grid, limit: float, u: Numbers, seen: Numbers) -> GridModel:
        field = grid.layout.to_internal(
            checks.numpy_if_local(self.field), "field", (grid.ndim,) * 2
        )
        if not checks.is_concrete((field, grid.valid)):
            return replaced(self, field=field)
        with np.errstate(all="ignore"):
            bad = ~_is_sound(field.astype(np.float64), limit)
        bad = bad if grid.valid is None else bad & grid.valid
        if bad.any():
            culprit = np.broadcast_to(field, bad.shape + field.shape[-2:])[bad][0]
            raise ValueError(
                f"The tensor field holds {culprit.tolist()}, but each tensor must be symmetric and "
                f"positive semidefinite, with eigenvalues up to max_diffusivity={limit:g}. "
                "Build it as L @ L.T, and scale it down or raise max_diffusivity."
            )
        return replaced(self, field=field)

    def radius(self, grid: Grid, limit: float) -> float:
        return limit * tensor_radius(grid, self.stencil)

    def evaluate(self, image: Array, grid: Grid, limit: float) -> OnTensors:
        field = jnp.asarray(self.field, image.dtype)
        ok = ~grid.packing.pack(~_is_sound(field, limit))
        message = "Each tensor must be symmetric, with eigenvalues in [0, max_diffusivity]."
        tensor = {
            key: grid.zero_invalid(grid.pack(x, image)) for key, x in _components(field).items()
        }
        for axis in range(grid.ndim):
            tensor[axis, axis] = grid.guard(tensor[axis, axis], ok, message)
        return OnTensors(tensor, self.stencil)


Field: TypeAlias = Array | LinkWeights | Tensor


def _components(field: Numbers) -> Components:
    pairs = upper_triangle(field.shape[-1])
    return {(a, b): (field[..., a, b] + field[..., b, a]) / 2 for a, b in pairs}


def _is_sound(field: Numbers, limit: float) -> Numbers:
    ndim, tensor, slack = field.shape[-1], _components(field), _TENSOR_SLACK * limit
    sound = is_positive_definite(tensor, ndim, 1, slack)
    sound &= is_positive_definite(tensor, ndim, -1, limit + slack)
    for (a, b), entry in tensor.items():
        sound &= abs(field[..., a, b] - entry) <= 100 * slack
    return sound
