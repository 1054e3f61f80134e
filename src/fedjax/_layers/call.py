"""The arguments of one call of a layer on a grid, on their way from the wrapper to the core."""

from typing import NamedTuple

from jaxtyping import ArrayLike

from fedjax._models.computed import Diffusivity


class Call(NamedTuple):
    """The arguments that define the equation, not yet checked. They mean what `diffuse`'s do."""

    x: ArrayLike
    diffusivity: Diffusivity = None  # In place of the layer's own.
    guide: ArrayLike | None = None
    fixed: ArrayLike | None = None
    valid: ArrayLike | None = None
    source: ArrayLike | None = None
    fidelity: ArrayLike | None = None
    target: ArrayLike | None = None
    mass: ArrayLike | None = None
    max_fidelity: float | None = None
    min_mass: float | None = None
