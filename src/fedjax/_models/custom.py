"""`fedjax.Model`, the public base class of a user's own model.

Such a model knows nothing of grids or backends: it maps an image to a diffusivity, both in user
order. `as_model` wraps that method in a `GridModel`. Built-in models derive from `Adaptive`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

from jaxtyping import Array, ArrayLike

from fedjax._core.pytree import register_by_attributes

if TYPE_CHECKING:
    from fedjax._models.fields import Harmonic, LinkWeights, Tensor


class Model:
    """A rule for the diffusivity. Subclass it, as a dataclass or not, and write `diffusivity`.

    An instance is a pytree. Its floats, arrays and modules are leaves, which `jit`, `vmap` and
    `grad` reach; its other attributes are static. A layer learns its `contrast`, its Flax
    modules, and any positive number that `learn=` names.

    Examples:
        >>> class Shade(fedjax.Model):
        ...     def __init__(self, level):
        ...         self.level = level
        ...
        ...     def diffusivity(self, image):
        ...         return jax.nn.sigmoid(self.level - image)
        >>> slopes = jax.grad(lambda m: fedjax.diffuse([0, 1], 1, diffusivity=m)[0])(Shade(0.5))
        >>> print(slopes.level > 0)
        True
    """

    def __new__(cls, *_: object, **__: object) -> Self:
        # A class can be registered as a pytree only once. Waiting for the first instance, rather
        # than using `__init_subclass__`, lets a class decorator or Equinox register it instead.
        register_by_attributes(cls)
        return super().__new__(cls)

    def diffusivity(self, image: Array) -> ArrayLike | Harmonic | LinkWeights | Tensor:
        """g for the current image, or for the guide, with values in [0, `max_diffusivity`].

        Args:
            image: One signal, image or volume in your own axis order, with zeros at invalid
                pixels. In a layer its shape is (*spatial, features).
        """
        raise NotImplementedError(f"{type(self).__name__} must define diffusivity(self, image).")
