"""The core of `Inpaint`: a learned diffusivity on a grid, run to its steady state."""

import dataclasses
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._equation.failure import Failure
from fedjax._layers.call import Call
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.grid import GridCore, checked_input
from fedjax._layers.learned import InitialParameters, Parameters
from fedjax._layers.purify import Purify
from fedjax._layers.settings import require_freezable
from fedjax._models.custom import Model
from fedjax._models.floor import WithFloor
from fedjax._models.model import GridModel
from fedjax._models.perona_malik import PeronaMalik
from fedjax._problem.steady_problem import SampledProblem, grid_with_gaps
from fedjax._solvers.solution import Stopping
from fedjax._solvers.steady_state import REASONS, steady_value

# For a guide in [0, 1]. All features follow all of its channels.
DEFAULT_MODEL = PeronaMalik(0.01, gradient="directional", coupled=True)
DEFAULT_TOLERANCE = 1e-6
# The least diffusivity, and the least positive fidelity. With links that differ by much more, the
# flow through the weak ones would be lost in float32's rounding of that through the strong ones.
WEAKEST_LINK = 1e-4
_MAX_CYCLES = 10_000
_TOO_HARD = "Use float64, or raise the weakest links and fidelities."
_REASONS = {
    Failure.ROUNDING: _TOO_HARD,
    Failure.OUT_OF_CYCLES: _TOO_HARD,
    Failure.NOT_FINITE: (
        "The samples, the guide and a tensor's eigenvalues must be finite and in range."
    ),
    Failure.NO_WAY_OUT: REASONS[Failure.NO_WAY_OUT],
}
_INTEGER_GUIDE = (
    "The default model is made for a guide in [0, 1], so in this guide of integers it takes every "
    "change for an edge. Divide a photograph by its peak, as in guide / 255, or convert labels to "
    "floats."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class InpaintCore(GridCore):
    """Everything about an `Inpaint` but its parameters."""

    diffusivity: LearnedDiffusivity
    tolerance: float

    def __post_init__(self) -> None:
        self._stopping()  # Checks the tolerance.

    def _stopping(self) -> Stopping:
        return Stopping.checked(None, self.tolerance, _MAX_CYCLES)

    def check(self, modules: Collection[str]) -> None:
        require_freezable(self.diffusivity.frozen, self.diffusivity.freezable)
        self.diffusivity.check(modules)

    def initial_parameters(self, features: int) -> InitialParameters:
        return self.diffusivity.initial_parameters(checks.whole_number("features", features, 1))

    def contrast(self, parameters: Parameters) -> ArrayLike | None:
        return self.diffusivity.contrast(parameters)

    def problem(
        self, parameters: Parameters, call: Call, features: int | None, purify: Purify
    ) -> SampledProblem:
        """The call's `fixed` pixels are the known ones. By default, they are the finite ones."""
        x, masked = checks.data_and_mask("x", call.x)
        x = checked_input(x, self.grid.ndim, features)
        x = x if self.grid.dtype is None else x.astype(self.grid.dtype)
        known = jnp.isfinite(x) if call.fixed is None else call.fixed
        layout = self.grid.layout_of(x)
        grid = grid_with_gaps(
            layout, self.grid.spacing, self.grid.boundary, call.valid, masked, known
        )

        def with_guide(guide: ArrayLike | None) -> SampledProblem:
            problem = SampledProblem.of_samples(x, grid, known, guide=guide, fidelity=call.fidelity)
            return replaced(problem, least_fidelity=WEAKEST_LINK, may_be_empty=True)

        # A model that read the result would make the equation nonlinear, and its solve could fail.
        # So without a guide, it reads the samples as diffusivity 1 fills them in.
        guide = call.guide
        model = self.diffusivity.initial_model if call.diffusivity is None else call.diffusivity
        if getattr(guide, "dtype", None) in (np.uint8, np.uint16) and _has_default_contrast(model):
            checks.warn(_INTEGER_GUIDE)
        if guide is None and _reads_image(model):
            homogeneous = with_guide(None)
            guide = _scaled_to_unit_range(self.solve(homogeneous), homogeneous)
        problem = self.diffusivity.add_to(
            with_guide(guide), parameters, override=call.diffusivity, purify=purify
        )
        floored = WithFloor(problem.dynamics.model, WEAKEST_LINK)
        return replaced(problem, dynamics=replaced(problem.dynamics, model=floored))

    def solve(self, problem: SampledProblem) -> Array:
        return steady_value(problem, self._stopping(), window=None, reasons=_REASONS)


def _scaled_to_unit_range(image: Array, problem: SampledProblem) -> Array:
    """Each feature of each sample, mapped to [0, 1], so that the data's unit does not matter."""
    valid, spatial = problem.grid.valid, tuple(range(problem.batch_ndim, image.ndim - 1))
    counted = None if valid is None else problem.grid.layout.to_user(jnp.asarray(valid))
    image = image.astype(problem.dtype)
    image = image if counted is None else jnp.where(counted, image, 0)
    low = image.min(spatial, keepdims=True, where=counted, initial=jnp.inf)
    high = image.max(spatial, keepdims=True, where=counted, initial=-jnp.inf)
    varies = high > low
    return (image - jnp.where(varies, low, 0)) / jnp.where(varies, high - low, 1)


def _has_default_contrast(diffusivity: object) -> bool:
    if not isinstance(diffusivity, PeronaMalik):
        return False
    contrast = diffusivity.contrast
    return checks.is_concrete(contrast) and np.array_equal(contrast, DEFAULT_MODEL.contrast)


def _reads_image(diffusivity: object) -> bool:
    if isinstance(diffusivity, GridModel):
        return diffusivity.reads_image
    return isinstance(diffusivity, Model) or callable(diffusivity)
