"""The steady-state layer for NNX."""

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers.call import Call
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.grid import GridSettings
from fedjax._layers.inpaint import DEFAULT_MODEL, DEFAULT_TOLERANCE, InpaintCore
from fedjax._models.computed import Diffusivity
from fedjax._space.borders import Boundary
from fedjax.nnx._model_layer import ModelLayer, trained_module_names
from fedjax.nnx._shared import purify


class Inpaint(ModelLayer):
    """From sparse samples to a dense map: the steady state of a learned diffusion.

    It keeps the known pixels, and solves div(g ∇v) = 0 at the others, so it reaches across any gap.
    With a scalar or link weights as g, each value is a weighted mean of the samples: it stays
    within their range, and follows their unit. A gradient costs one more solve.

    The layer raises g to at least 1e-4, so that the solve converges in float32 for any parameters.
    The model reads the guide. Without one, it reads the samples as g = 1 fills them in, scaled to
    [0, 1]. That doubles the solves.

    Args:
        features: The length of the input's last axis.
        ndim: The number of spatial axes. Any axes before them are batch axes.
        diffusivity: A model, an array or a module, as for `Diffusion`. By default it is
            `PeronaMalik(0.01, gradient="directional")`, which suits a guide in [0, 1].
        frozen: As for `Diffusion`.
        learn: As for `Diffusion`.
        tolerance: As for `inpaint`.
        spacing: As for `diffuse`.
        boundary: As for `diffuse`.
        dtype: The type of the result. By default it is the input's.
        param_dtype: The type of the parameters.
        rngs: Not drawn from: the initial parameters are deterministic.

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
        ndim: int = 2,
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
        self._create_parameters(core.initial_parameters(features), param_dtype)
        self._adopt_modules(learned)

    def _layer_core(self) -> InpaintCore:
        diffusivity = self._learned_diffusivity()
        return InpaintCore(grid=diffusivity.grid, diffusivity=diffusivity, tolerance=self.tolerance)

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
        """Fill in `x`, of shape (*batch, *spatial, features).

        The other arrays may lack the batch or the features.

        Args:
            x: The samples. Unknown pixels are never read, and may hold NaN.
            known: Boolean. A feature of a sample that has no known pixel comes back as zeros.
            guide: The image that the model reads, with any number of channels.
            fidelity: As for `inpaint`. A positive one counts as at least 1e-4.
            valid: As for `diffuse`.
            diffusivity: A diffusivity in [0, 1] for this call, in place of the layer's own.
        """
        call = Call(x, diffusivity, guide=guide, fixed=known, valid=valid, fidelity=fidelity)
        core = self._layer_core()
        return core.solve(core.problem(self._parameters(), call, self.features, purify))
