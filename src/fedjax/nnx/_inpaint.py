"""The steady-state layer for NNX."""

from __future__ import annotations

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._core.defaults import TWO_BY_DEFAULT
from fedjax._layers.call import Call
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.grid import GridSettings
from fedjax._layers.inpaint import DEFAULT_MODEL, DEFAULT_TOLERANCE, InpaintCore
from fedjax._layers.settings import with_clear_keywords
from fedjax._models.computed import Diffusivity
from fedjax._space.borders import Boundary
from fedjax.nnx._constant import Constant
from fedjax.nnx._model_layer import ModelLayer, trained_module_names
from fedjax.nnx._shared import purify


class Inpaint(ModelLayer):
    """A layer that fills in a dense map from sparse samples, by a learned diffusion.

    It keeps the known pixels, and solves div(g ∇v) = 0 at the others, so it reaches across any gap.
    If g is a scalar for each pixel, or link weights, each value is a weighted mean of the samples.
    It then stays within their range, and has their unit. A gradient costs one more solve.

    The layer raises g to at least 1e-4, so that the solve converges in float32 for any parameters.
    The model looks for edges in the guide. If there is none, the layer first fills in the samples
    with g = 1, and uses that result, scaled to [0, 1], as the guide. That takes a second solve.

    Args:
        features: The number of features, which is the length of the input's last axis.
        ndim: The number of spatial axes. Any axes before them are batch axes.
        diffusivity: What decides how freely values flow. It is a model, a fixed array, or a module
            such as `ConvPredictor`, which is trained with the layer. The default is
            `PeronaMalik(0.01, gradient="directional")`, which suits a guide in [0, 1]. `Diffusion`
            describes what a module may return.
        frozen: The names of values that should not be learned, such as `"contrast"` or
            `"function"`.
        learn: The names of further numbers of the model to learn. They may be `"presmooth"` and
            `"integration"`, which stay below 8 pixels, `"alpha"`, or any other positive number that
            the model has. None of them may start at 0.
        tolerance: The relative residual that the solver must reach. The solver also iterates until
            each pixel's estimated error is within 1e-3 of the result's range.
        spacing: The distance between neighbouring pixels. Give one number, or one for each spatial
            axis.
        boundary: What happens at the border. `"reflect"` lets nothing cross it, `"periodic"` wraps
            around, and `"zero"` links it to pixels of value 0. `Dirichlet`, `Neumann` and `Robin`
            give it a value, a flux or an exchange with its surroundings. Pass one kind for all
            sides, or an entry for each spatial axis, which may be a pair (low, high).
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
        rngs: This is accepted but not used, because the initial parameters are not random.

    Examples:
        >>> x = jnp.array([[1.0], [jnp.nan], [jnp.nan], [4.0]])
        >>> guide = jnp.array([[0.0], [0.0], [1.0], [1.0]])
        >>> fedjax.nnx.Inpaint(1, ndim=1)(x, jnp.isfinite(x), guide).round(2).ravel()
        Array([1., 1., 4., 4.], dtype=float32)
    """

    def __init__(
        self,
        features: int,
        *,
        ndim: int = TWO_BY_DEFAULT,
        diffusivity: Diffusivity = None,
        frozen: str | tuple[str, ...] = (),
        learn: str | tuple[str, ...] = (),
        tolerance: float = DEFAULT_TOLERANCE,
        spacing: float | tuple[float, ...] = 1.0,
        boundary: Boundary = "reflect",
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        rngs: nnx.Rngs | None = None,
    ) -> None:
        grid = GridSettings(ndim=ndim, spacing=spacing, boundary=boundary, dtype=dtype)
        given = DEFAULT_MODEL if diffusivity is None else diffusivity
        learned = LearnedDiffusivity(given=given, learn=learn, frozen=frozen, grid=grid)
        core = InpaintCore(grid=grid, diffusivity=learned, tolerance=tolerance)

        self.features, self.tolerance = features, tolerance
        self.learn, self.frozen = learned.learn, learned.frozen
        self.ndim, self.dtype = grid.ndim, grid.dtype
        self.spacing, self.boundary = grid.spacing, grid.boundary
        core.check(trained_module_names(learned))
        self._store_diffusivity(learned)
        if diffusivity is None:  # With its contrast, by which a warning recognises it.
            self.model = Constant.of(DEFAULT_MODEL)
        self._create_parameters(core.initial_parameters(features), param_dtype)
        self._adopt_modules(learned)

    def _layer_core(self) -> InpaintCore:
        diffusivity = self._learned_diffusivity()
        return InpaintCore(grid=diffusivity.grid, diffusivity=diffusivity, tolerance=self.tolerance)

    @with_clear_keywords
    def __call__(
        self,
        x: ArrayLike,
        known: ArrayLike,
        guide: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
        valid: ArrayLike | None = None,
        *,
        diffusivity: Diffusivity = None,
    ) -> Array:
        """Fill in the unknown pixels of `x`, and return an array of the same shape.

        The other arrays may leave out the batch axes or the feature axis, and are then shared along
        them.

        Args:
            x: The samples, of shape (*batch, *spatial, features). Unknown pixels are never read,
                and may hold NaN.
            known: A boolean mask of the pixels whose values are known. If a feature of a batch
                entry has no known pixel, it comes back as zeros.
            guide: An image in which the model looks for edges, instead of in `x`. It may have any
                number of channels.
            fidelity: For noisy samples, how strongly each one pulls the result towards it, instead
                of being kept exactly. A fidelity of 1 is as strong as one link of diffusivity 1 at
                unit spacing. A fidelity of 0 ignores the sample, and any positive one counts as at
                least 1e-4.
            valid: A boolean mask that is true inside the domain. The other pixels may hold NaN,
                affect nothing, and come back unchanged.
            diffusivity: A diffusivity to use for this call instead of the layer's own. Unless it is
                concrete, it must lie in [0, 1].
        """
        call = Call(x, diffusivity, guide=guide, fixed=known, valid=valid, fidelity=fidelity)
        core = self._layer_core()
        return core.solve(core.problem(self._parameters(), call, self.features, purify))
