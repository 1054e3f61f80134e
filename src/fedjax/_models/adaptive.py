"""`Adaptive`, the base class of the built-in models that read the image.

It adds one thing to `GridModel`: users can ask such a model for its diffusivity, and get it in
their own axis order.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from fedjax._backend.sharding import with_auto_sharding
from fedjax._core import checks
from fedjax._models.custom import Model
from fedjax._models.fields import Field, Harmonic, LinkWeights, Tensor
from fedjax._models.internal_fields import InternalField, OnFilters, OnLinks, OnPixels
from fedjax._models.model import GridModel
from fedjax._space.borders import Boundary
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout, require_spacing_fits
from fedjax._space.grid import Grid


class Adaptive(GridModel, Model):
    """A built-in model whose diffusivity depends on the image, such as `PeronaMalik`.

    A user's `Model` writes `diffusivity`, and fedjax converts to and from user order around it.
    Here it is the reverse: a subclass writes `evaluate`, which works on a backend's packed arrays
    and so needs no conversion, and it inherits `diffusivity`.

    To add a model:

    1. Subclass `Adaptive` in a new file of this package, with the decorator `@pytree`.
    2. Declare its parameters as fields. A plain field is a leaf, which `grad` and `vmap` reach.
       Declare names and flags with `static(...)`.
    3. Check them in `__post_init__`, which raises on bad concrete values. It does not run when JAX
       or a layer puts other values into the leaves, so also guard their range in `evaluate`.
    4. Write `evaluate`; `GridModel.evaluate` says what it may do with the image. For |∇u|² / λ²,
       call `terms_over_contrast`.
    5. Override `radius` if the diffusivity can exceed 1, is a tensor, or lies on diagonal links.
    6. Override `reads_only_differences` if a constant added to the image changes nothing.
    7. Export the class from `fedjax`, and list it in docs/api.md and in this package's docstring.
       Add it to tests/reference.py and tests/cases.py.

    A `Diffusion` layer learns a field named `contrast` by default, once for each feature. It learns
    any other positive field only if `learn=` names it, as one number for all features. That number
    may grow without bound. If `radius` would not hold then, extend `upper_bounds`.

    Examples:
        The diffusivity g = 1 / (1 + r)^power, with r = |∇u|² / λ²:

        >>> from fedjax._core import checks
        >>> from fedjax._core.pytree import pytree, static
        >>> from fedjax._equation import guards
        >>> from fedjax._models.adaptive import Adaptive
        >>> from fedjax._models.contrast import terms_over_contrast
        >>> from fedjax._models.internal_fields import OnPixels
        >>> from fedjax._models.parameters import checked_contrast, checked_scalar
        >>> @pytree
        ... class PowerLaw(Adaptive):
        ...     contrast: jax.typing.ArrayLike
        ...     power: jax.typing.ArrayLike = 1.0
        ...     coupled: bool = static(default=True, kw_only=True)
        ...
        ...     reads_only_differences = True
        ...
        ...     def __post_init__(self):
        ...         # The dataclass is frozen, so checked values are stored like this.
        ...         self.__dict__.update(
        ...             contrast=checked_contrast(self.contrast),
        ...             power=checked_scalar("power", self.power),
        ...         )
        ...
        ...     def evaluate(self, image, grid, max_diffusivity):
        ...         def terms(grid, image, scale):
        ...             return [sum((scale * slope) ** 2 for slope in grid.gradient(image))]
        ...
        ...         (ratio,) = terms_over_contrast(
        ...             terms, image, self.contrast, grid, coupled=self.coupled
        ...         )
        ...         power = jax.numpy.asarray(self.power, image.dtype)
        ...         power = guards.guard(power, checks.in_range(power), "power must be at least 0.")
        ...         return OnPixels((1 + ratio) ** -power)
        >>> def leak(model):
        ...     return fedjax.diffuse([0.0, 0.0, 1.0, 1.0], 1.0, diffusivity=model)[0]
        >>> print(jax.grad(leak)(PowerLaw(0.5, power=2.0)).power < 0)
        True

        A layer learns both numbers with `diffusivity=PowerLaw(0.5), learn="power"`.
    """

    def diffusivity(
        self,
        image: ArrayLike,
        *,
        spacing: float | tuple[float, ...] = 1.0,
        channel_axis: int | None = NOT_GIVEN,
        boundary: Boundary = "reflect",
        valid: ArrayLike | None = None,
        max_diffusivity: float = 1.0,
    ) -> Field:
        """Compute the diffusivity for `image`, as an array, `LinkWeights` or a `Tensor`.

        You can look at the result, or pass it to `diffuse` as a fixed `diffusivity`.

        Args:
            image: The signal, image or volume in which the model looks for edges.
            spacing: The distance between neighbouring pixels. Give one number, or one for each
                spatial axis.
            channel_axis: The axis that holds channels, such as colours, if there is one. All other
                axes are spatial.
            boundary: The kind of border, such as `"reflect"` or `"periodic"`, which affects the
                gradients at the edge of the image. Give the same as to `diffuse`.
            valid: A boolean mask of the pixels to use. The others are ignored, and may hold NaN.
            max_diffusivity: An upper bound on the values of your own edge function, if the model
                has one.
        """
        data, masked = checks.data_and_mask("image", image)
        grid = checked_grid(checked_layout(data, channel_axis), spacing, boundary, valid, masked)
        internal = grid.layout.to_internal(checks.numpy_if_local(data))
        checks.require_finite("image", internal, "Mark those pixels with valid=.", grid.valid)
        max_diffusivity = checks.number("max_diffusivity", max_diffusivity, positive=True)

        u = jnp.asarray(data, checks.working_dtype(data.dtype))
        require_spacing_fits(min(grid.spacing), u.dtype)
        image_type = jax.typeof(u)  # Without a guide, the image is also the state.
        model = self.prepared(grid, max_diffusivity, image_type, image_type)

        def user_field(model: GridModel, grid: Grid, u: Array) -> Field:
            field = model.evaluate(grid.internal_state(u), grid, max_diffusivity)
            return to_user_field(field, grid)

        # The field's axes need not match the image's, so it is replicated, as a scalar would be.
        return with_auto_sharding(user_field, model, grid, u, like=jnp.zeros(()))


def to_user_field(field: InternalField, grid: Grid) -> Field:
    """What `evaluate` returned, in user order and with a value for each pixel.

    `grid` must not have been packed for a backend.
    """
    layout = grid.layout
    # All pixels, and one channel: a diffusivity that the channels share is not repeated.
    all_pixels = [*layout.batch, *layout.internal_spatial]
    all_pixels.insert(layout.internal_channel_axis % layout.internal_ndim, 1)

    def to_user(array: Array) -> Array:
        broadcast = array + jnp.zeros(all_pixels, array.dtype)
        return layout.to_user(grid.zero_invalid(broadcast))

    if isinstance(field, OnPixels):
        return Harmonic(to_user(field.g)) if field.harmonic else to_user(field.g)
    if isinstance(field, OnLinks):
        links = [to_user(jnp.where(grid.is_open(offset), g, 0)) for offset, g in field.g.items()]
        return LinkWeights(jnp.stack(links, -1))
    if isinstance(field, OnFilters):
        g = jax.vmap(to_user, in_axes=-1, out_axes=-1)(field.g)
        return g.reshape(*g.shape[:-2], -1)  # Channels and filters share the last axis.

    # Only the upper triangle of a tensor is stored.
    axes = range(grid.ndim)
    rows = [
        jnp.stack([to_user(field.entries[min(a, b), max(a, b)]) for b in axes], -1) for a in axes
    ]
    tensor = Tensor(jnp.stack(rows, -2), stencil=field.stencil)
    return Harmonic(tensor) if field.harmonic else tensor
