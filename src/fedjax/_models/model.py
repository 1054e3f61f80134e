"""`GridModel`: the interface through which the rest of fedjax uses every model."""

from typing import TypeAlias

import jax
from jaxtyping import Array, ArrayLike

from fedjax._core import checks, rounding
from fedjax._core.jax_internals import ShapedArray
from fedjax._equation.operator import Operator
from fedjax._models.internal_fields import InternalField
from fedjax._space.grid import Grid
from fedjax._space.smoothing import MAX_TRACED_SIGMA

# The shape, dtype and sharding of an array, without its values. `jax.typeof` returns the first
# kind, and `jax.eval_shape` the second.
ArrayType: TypeAlias = ShapedArray | jax.ShapeDtypeStruct

# The `max_diffusivity` of a steady state and of a simulation, which need no bound.
UNBOUNDED = 1e30
# The message under `checkify` when a traced diffusivity turns out to be too large or negative.
OUT_OF_RANGE = "The diffusivity must lie in [0, max_diffusivity]. That is 1 by default."


def guarded_diffusivity(g: Array, grid: Grid, max_diffusivity: float) -> Array:
    """A packed g within [0, max_diffusivity], or NaN for each sample in which it is not."""
    g = grid.guard(g, checks.in_range(g, max_diffusivity), OUT_OF_RANGE)
    return rounding.capped(g, max_diffusivity)


class GridModel:
    """A rule that builds the operator A from an image on a `Grid`.

    A subclass is a `@pytree` dataclass, so that `jit`, `vmap` and `grad` reach its numbers. It
    must write `evaluate`. The defaults of the other methods suit a model that reads the image and
    gives each pixel a diffusivity in [0, 1]. A model that reads the image and is offered to users
    derives from `Adaptive`, which has a complete example.

    One call of `diffuse` uses a model in three stages:

    1. `prepared`, once, before anything is compiled. The later stages use the model it returns.
    2. `reads_image`, `radius` and `reach` answer in plain Python values. They decide the number
       of steps and the layout of arrays in memory, so they cannot depend on the model's leaves.
    3. `operator`, and through it `evaluate`, run inside the compiled program. There the image and
       every leaf of the model are traced. They may be traced several times, once for each backend.

    Several methods take `max_diffusivity`: the user's promise that no diffusivity which they
    supply exceeds it. A model whose formula has a bound of its own ignores it. Callers pass all
    arguments by position, because subclasses outside fedjax give them other names.
    """

    @property
    def reads_image(self) -> bool:
        """Whether A depends on the image, and so must be rebuilt as that changes."""
        return True

    @property
    def reads_only_differences(self) -> bool:
        """Whether a constant added to the image leaves A as it is.

        If so, the model gets the image without any offset, and so with less rounding.
        """
        return False

    @property
    def reads_time(self) -> bool:
        """Whether A depends on the time. If so, `at_time` gives the model to evaluate."""
        return False

    def at_time(self, t: ArrayLike | None) -> "GridModel":
        return self

    @property
    def keeps_constants(self) -> bool:
        """Whether A maps a constant image to zero, as every diffusion does."""
        return True

    @property
    def reach(self) -> int | None:
        """The most pixels that a link of A spans along an axis, or None if A is no stencil.

        A backend packs arrays with margins of this width. With None, it leaves them unpacked.
        """
        return 1

    def prepared(
        self, grid: Grid, max_diffusivity: float, state_type: ArrayType, image_type: ArrayType
    ) -> "GridModel":
        """This model, checked against `grid` and ready to enter a compiled program.

        Override it to do what is too early in the constructor and too late in `evaluate`:

        - raise if the model does not fit the grid, or if a concrete array is out of range;
        - convert arrays with a value for each pixel from user order to internal order;
        - trace a function of the user's into a `Closure`.

        Args:
            state_type: The type of the array that is diffused, in user order.
            image_type: The type of the image that the model reads, in user order. That is the
                guide if there is one, and otherwise the state.
        """
        return self

    def radius(self, grid: Grid, max_diffusivity: float) -> float:
        """An upper bound on the spectral radius ρ(A), for every image and every value of a leaf.

        The step sizes follow from τ_max = 2 / radius. A bound that is too low makes the diffusion
        unstable without any error message; one that is too high only costs steps.

        The default holds for diffusivities up to 1 on the links along the axes. For values up to
        g, return `g * grid.spectral_radius()`. For tensors, use `tensor_spectral_radius`.
        """
        return grid.spectral_radius()

    def upper_bounds(self, spacing: float) -> dict[str, float]:
        """By field name, what a layer must keep a learned number below. `spacing` is the least.

        The layer learns such a number as bound · sigmoid(p), and any other as exp(p).
        """
        widest = MAX_TRACED_SIGMA * spacing
        return {"alpha": 1.0, "presmooth": widest, "integration": widest}

    def operator(self, image: Array, grid: Grid, max_diffusivity: float) -> Operator:
        """The operator A for `image`. The arguments are those of `evaluate`.

        Override it only if no `InternalField` describes A, or if A can be built more cheaply. A
        must be symmetric and negative semidefinite, and map a constant image to zero.
        """
        return self.evaluate(image, grid, max_diffusivity).operator(grid)

    def scaled_operator(
        self, image: Array, grid: Grid, max_diffusivity: float, factor: Array
    ) -> Operator:
        """factor · A, written to memory for a loop. Override it only to save work."""
        return self.operator(image, grid, max_diffusivity).scaled(factor).materialize()

    def evaluate(self, image: Array, grid: Grid, max_diffusivity: float) -> InternalField:
        """The diffusivity for `image`: an `OnPixels`, `OnLinks`, `OnTensors` or `OnFilters`.

        Args:
            image: The current state, or else the guide, which may have other channels. It is in
                internal order, packed by `grid.packing`, and zero at invalid pixels. So its axes
                are not the user's, and differ between backends: use only elementwise operations
                and the methods of `grid`, such as `gradient` and `channel_sum`. Those serve every
                border and mask. If `reads_image` is False, use nothing of it but its dtype.

        Returns:
            Arrays of the image's dtype that broadcast against the packed state.
        """
        raise NotImplementedError
