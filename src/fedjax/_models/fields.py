"""Models that do not read the image: a given number per pixel, number per link, or tensor.

A user gives their arrays in user order. `prepared` converts them to internal order, and `evaluate`
packs them. Their range is checked in both: `prepared` raises if the values are concrete, and
`evaluate` guards traced ones, so that a sample with a bad value becomes NaN.
"""

from __future__ import annotations

import itertools
from typing import TypeAlias, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks, rounding
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray, Offset
from fedjax._models.internal_fields import OnLinks, OnPixels, OnTensors
from fedjax._models.model import ArrayType, GridModel, guarded_diffusivity
from fedjax._models.tensor_range import (
    is_admissible,
    require_admissible,
    symmetric_part,
    without_rounding_excess,
)
from fedjax._space.grid import Grid
from fedjax._space.stencil import Stencil
from fedjax._space.tensor_stencils import StencilName, tensor_spectral_radius

_NOT_DIAGONAL = (
    "Harmonic needs a diagonal Tensor, but this one has mixed entries. Set them to 0, or pass the "
    "Tensor without Harmonic."
)


class FixedField(GridModel):
    """A diffusivity that is given as data, with values up to `max_diffusivity`."""

    @property
    def reads_image(self) -> bool:
        return False

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return max_diffusivity * grid.spectral_radius()

    def largest(self, grid: Grid) -> float:
        """The least `max_diffusivity` for this field, which is concrete and prepared."""
        return 1.0


@pytree
class Isotropic(FixedField):
    """One diffusivity for all pixels, or one for each."""

    values: AnyArray

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        g = grid.layout.to_internal(checks.numpy_if_local(self.values), "diffusivity")
        g = rounding.at_most(g, max_diffusivity)
        checks.require_range("diffusivity", g, max_diffusivity, where=grid.valid)
        return replaced(self, values=g)

    def largest(self, grid: Grid) -> float:
        return _largest(np.asarray(self.values), grid)

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnPixels:
        g = grid.pack(self.values, image)
        if g.size != 1:  # Masking a single number would turn it into a whole image.
            g = grid.zero_invalid(g)
        return OnPixels(guarded_diffusivity(g, grid, max_diffusivity))


@pytree
class Harmonic(Isotropic):
    """A diffusivity for materials, whose neighbouring cells conduct in series.

    The link between two cells gets their harmonic mean, 2 g₁ g₂ / (g₁ + g₂). So a cell with g = 0
    is a wall, and a thin layer resists as much as it should. If your g depends on u and vanishes
    where u does, pass a plain array instead. Its links get the arithmetic mean, which lets a front
    move into empty cells.

    Args:
        values: The diffusivity g of each cell, in [0, `max_diffusivity`]. The array has the shape
            of `u`, or that shape without the channels. For materials that conduct differently along
            each axis, it is a `Tensor` with only diagonal entries.

    Examples:
        >>> wall = fedjax.Harmonic([1.0, 1.0, 0.0, 1.0])
        >>> fedjax.diffuse([2, 0, 0, 0], 100, diffusivity=wall).round(2)
        Array([1., 1., 0., 0.], dtype=float32)
    """

    values: ArrayLike | Tensor  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if isinstance(self.values, Tensor):
            return
        if callable(self.values) or isinstance(self.values, GridModel):
            raise TypeError(
                f"Harmonic takes an array or a Tensor, got a {type(self.values).__name__}. To "
                "compute it from the state, let the function that you pass as diffusivity return "
                "Harmonic(g)."
            )
        self.__dict__.update(values=checks.float_array("diffusivity", self.values, gaps=True))

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        if isinstance(self.values, Tensor):
            layers = _HarmonicTensor(self.values.field)
            return layers.prepared(grid, max_diffusivity, state_type, image_type)
        return super().prepared(grid, max_diffusivity, state_type, image_type)

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnPixels:
        return OnPixels(super().evaluate(image, grid, max_diffusivity).g, harmonic=True)


@pytree
class Linear(FixedField):
    """Diffusivity 1 everywhere, whatever `max_diffusivity` is: the model for `diffusivity=None`."""

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return grid.spectral_radius()

    def operator(self, image: Array, grid: Grid, max_diffusivity: float) -> Stencil:
        # A constant needs no averaging from the pixels onto the links.
        return Stencil.from_diffusivities(
            grid, dict.fromkeys(grid.unit_offsets, jnp.ones((), image.dtype))
        )

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnPixels:
        return OnPixels(jnp.ones((), image.dtype))


@pytree
class LinkWeights(FixedField):
    """A diffusivity for each link between two pixels, as a network might predict it.

    (A u)[p] = Σ w (u[q] − u[p]) / |q − p|², summed over the links p–q. `weights[p][i]` belongs
    to the link from p to p + `offset[i]`. The first d offsets are the axes. With d² weights,
    (+1, +1) and (+1, −1) in each pair of axes follow: in 2-D the order is (1, 0), (0, 1),
    (1, 1), (1, −1). Weights of links that leave the domain are ignored. A link that enters
    it across a zero border takes the weight of the nearest pixel.

    Args:
        weights: The weights, in [0, `max_diffusivity`]. With d spatial axes, the shape is
            (*spatial, d) for links along the axes, or (*spatial, d²) to add the diagonal links. For
            different weights in each channel, use the image's whole shape in place of *spatial.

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
        """The offset of the link for each entry along the last axis of `weights`."""
        shape = np.shape(self.weights)
        if shape[-1:] not in ((grid.ndim,), (grid.ndim**2,)):
            raise ValueError(
                f"weights has shape {shape}, but its last axis must have length {grid.ndim} for "
                f"the axes, or {grid.ndim**2} with the diagonals."
            )
        diagonals = [
            tuple(i + sign * j for i, j in zip(a, b, strict=True))
            for a, b in itertools.combinations(grid.unit_offsets, 2)
            for sign in (1, -1)
        ]
        return (*grid.unit_offsets, *diagonals)[: shape[-1]]

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        offsets = self._offsets(grid)
        given = checks.numpy_if_local(cast(AnyArray, self.weights))  # See `__post_init__`.
        weights = grid.layout.to_internal(given, "weights", (len(offsets),))
        weights = rounding.at_most(weights, max_diffusivity)
        if checks.is_concrete((weights, grid.valid)):
            for i, offset in enumerate(offsets):
                # Only open links count. Their mask must be concrete even inside a user's `jit`.
                with jax.ensure_compile_time_eval():
                    is_open = grid.is_open(offset)
                checks.require_range("diffusivity", weights[..., i], max_diffusivity, where=is_open)
        return replaced(self, weights=weights)

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return max_diffusivity * grid.spectral_radius(self._offsets(grid))

    def largest(self, grid: Grid) -> float:
        return _largest(np.fmax.reduce(np.asarray(self.weights), -1), grid)

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnLinks:
        weights = jnp.asarray(self.weights)
        links = {}
        for i, offset in enumerate(self._offsets(grid)):
            w = grid.pack(weights[..., i], image)
            # A closed link may hold anything. If that is in range, a border may fall back on it.
            w = jnp.where(grid.is_open(offset) | checks.in_range(w, max_diffusivity), w, 0)
            links[offset] = guarded_diffusivity(w, grid, max_diffusivity)
        return OnLinks(links)


@pytree
class Tensor(FixedField):
    """A diffusion tensor D for u' = div(D ∇u).

    Under a constant D, an impulse spreads to covariance 2 · time · D.

    Args:
        field: The tensors, in an array of shape (*spatial, d, d), or (d, d) for the same tensor
            everywhere. Here d is the number of spatial axes, and the components are in the order of
            those axes. For a different field in each channel, use the image's whole shape in place
            of *spatial. Each tensor must be symmetric, with eigenvalues in [0, `max_diffusivity`].
            A tensor is accepted, and moved back into that range, if it left it only by rounding to
            half precision, or in a float32 matrix product at an accelerator's default precision.
        stencil: How the tensor is turned into links between pixels. `"compact"` blurs lines that
            run obliquely to the axes, and `"sharp"` hardly does. With either, the result can leave
            the input's range. `"nonnegative"` keeps an accurately computed result within that
            range, as masks and probabilities need, but adds blur where the tensor is far from
            isotropic.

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

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        given = checks.numpy_if_local(cast(AnyArray, self.field))  # See `__post_init__`.
        field = grid.layout.to_internal(given, "field", (grid.ndim, grid.ndim))
        field = without_rounding_excess(field, max_diffusivity)
        if checks.is_concrete((field, grid.valid)):
            require_admissible(field, grid.valid, max_diffusivity)
        return replaced(self, field=field)

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        return max_diffusivity * tensor_spectral_radius(grid, self.stencil)

    def largest(self, grid: Grid) -> float:
        finite = np.nan_to_num(np.asarray(self.field, np.float64), posinf=0, neginf=0)
        return _largest(np.linalg.eigvalsh(finite)[..., -1], grid)

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnTensors:
        field = jnp.asarray(self.field, image.dtype)
        # Packing may add margins of zeros. Pack the failures, so that the margins pass.
        failures = ~is_admissible(field, max_diffusivity)
        ok = ~grid.packing.pack(jnp.asarray(failures))
        message = "Each tensor must be symmetric, with eigenvalues in [0, max_diffusivity]."
        tensor = {
            key: grid.zero_invalid(grid.pack(entry, image))
            for key, entry in symmetric_part(field).items()
        }
        # NaN on the diagonal is enough to spoil the sample.
        for axis in range(grid.ndim):
            tensor[axis, axis] = grid.guard(tensor[axis, axis], ok, message)
        return OnTensors(tensor, self.stencil)


@pytree
class _HarmonicTensor(Tensor):
    """What `Harmonic` of a `Tensor` is prepared as."""

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> GridModel:
        model = cast(Tensor, super().prepared(grid, max_diffusivity, state_type, image_type))
        if checks.is_concrete((model, grid.valid)):
            is_mixed = np.any(np.triu(np.asarray(model.field), 1) != 0, (-2, -1))
            if np.any(is_mixed if grid.valid is None else is_mixed & grid.valid):
                raise ValueError(_NOT_DIAGONAL)
        return model

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> OnTensors:
        entries = super().evaluate(image, grid, max_diffusivity).entries
        for a, b in itertools.combinations(range(grid.ndim), 2):
            entries[a, a] = grid.guard(entries[a, a], entries[a, b] == 0, _NOT_DIAGONAL)
        return OnTensors(entries, self.stencil, harmonic=True)


# A diffusivity as users give and get it. A plain array has one value for each pixel.
Field: TypeAlias = Array | Harmonic | LinkWeights | Tensor


def _largest(values: np.ndarray, grid: Grid) -> float:
    """The largest finite value at a valid pixel. Bad values are refused later."""
    counted = np.isfinite(values)
    if grid.valid is not None and checks.is_concrete(grid.valid):
        counted = counted & np.asarray(grid.valid)
    return float(np.where(counted, values, 0).max())
