"""The base class of a user's own model."""

from typing import TYPE_CHECKING, Self

from jaxtyping import Array, ArrayLike

from fedjax._core.pytree import register_by_attributes

if TYPE_CHECKING:
    from fedjax._models.fields import LinkWeights, Tensor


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
        register_by_attributes(cls)  # Not sooner, so that a decorator or Equinox may go first.
        return super().__new__(cls)

    def diffusivity(self, image: Array) -> "ArrayLike | LinkWeights | Tensor":
        """g for the current image, or for the guide, with values in [0, `max_diffusivity`].

        Args:
            image: One signal, image or volume in your own axis order, with zeros at invalid
                pixels. In a layer its shape is (*spatial, features).
        """
        raise NotImplementedError(f"{type(self).__name__} must define diffusivity(self, image).")
