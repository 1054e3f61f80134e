"""The steady-state layer for Linen."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from fedjax._layers.call import Call
from fedjax._layers.diffusivity import LearnedDiffusivity
from fedjax._layers.inpaint import DEFAULT_MODEL, DEFAULT_TOLERANCE, InpaintCore
from fedjax._models.computed import Diffusivity
from fedjax._space.borders import Boundary
from fedjax.linen._model_layer import ModelLayer
from fedjax.linen._pure import purify


class Inpaint(ModelLayer):
    """As `fedjax.nnx.Inpaint`, with `features` read from the input."""

    frozen: str | tuple[str, ...] = ()
    learn: str | tuple[str, ...] = ()
    tolerance: float = DEFAULT_TOLERANCE
    spacing: float | tuple[float, ...] = 1.0
    boundary: Boundary = "reflect"
    dtype: DTypeLike | None = None
    param_dtype: DTypeLike = jnp.float32

    @nn.nowrap
    def _learned_diffusivity(self) -> LearnedDiffusivity:
        learned = super()._learned_diffusivity()
        return (
            dataclasses.replace(learned, given=DEFAULT_MODEL) if learned.given is None else learned
        )

    @nn.nowrap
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
        """Fill in `x`, of shape (*batch, *spatial, features), as NNX's layer does."""
        call = Call(x, diffusivity, guide=guide, fixed=known, valid=valid, fidelity=fidelity)
        core, parameters = self._layer_core(), self._parameters(x)
        return core.solve(core.problem(parameters, call, features=None, purify=purify))
